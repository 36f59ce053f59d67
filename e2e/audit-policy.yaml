# The API server records each write that the operator asks for, so that a test can count those in its own namespace.
apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
rules:
  - level: None
    resources: [{group: coordination.k8s.io}]
  - level: Metadata
    users: ["system:serviceaccount:ringcache-system:ringcache-operator"]
    verbs: [create, update, patch, delete]
