global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: stream-tatsi
    static_configs:
      - targets: ["stream-tatsi:9464"]
  # Found by name, so that a stack without a poller has no such target.
  - job_name: stream-tatsi-poll
    dns_sd_configs:
      - {names: [poll], type: A, port: 9465}
