apiVersion: 1
providers:
  - name: ringcache
    type: file
    options: {path: /etc/ringcache/dashboards}
