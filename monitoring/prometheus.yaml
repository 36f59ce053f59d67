# Scrapes `cache-operator local` on its default base port.
global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: operator
    static_configs:
      - targets: ["127.0.0.1:7000"]
  - job_name: nodes
    http_sd_configs:
      - url: http://127.0.0.1:7000/targets
        refresh_interval: 5s
