# Scrapes the services of deploy/kubernetes, in the namespace `default`.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: stream-alloc-worker
    scrape_interval: 15s
    dns_sd_configs:
      - { names: [stream-alloc-worker.default.svc.cluster.local], type: A, port: 6066 }

  - job_name: stream-alloc-monitor
    scrape_interval: 15s
    authorization:
      credentials_file: /etc/prometheus/stream-alloc-monitor-token
    static_configs:
      - targets: ["stream-alloc-monitor.default.svc.cluster.local:6066"]
