global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs: [{targets: ["alertmanager:9093"]}]

scrape_configs:
  - job_name: diffusum
    # The service's name resolves to every replica.
    dns_sd_configs:
      - names: [diffusum]
        type: A
        port: 8000
        refresh_interval: 10s

  # Under the profile `host`.
  - job_name: node
    dns_sd_configs:
      - names: [node-exporter]
        type: A
        port: 9100
        refresh_interval: 10s
