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

  # The gateways' metrics need the token of their `monitor` role. To scrape `serve --state`, add a
  # job like this one, and another with `metrics_path: /monitor/metrics`.
  - job_name: stream-alloc-gateway
    scrape_interval: 15s
    authorization:
      credentials_file: /etc/prometheus/stream-alloc-gateway-token
    dns_sd_configs:
      - { names: [stream-alloc-gateway-pods.default.svc.cluster.local], type: A, port: 8080 }
