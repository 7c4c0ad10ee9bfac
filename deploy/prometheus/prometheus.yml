global:
  scrape_interval: 30s
  evaluation_interval: 30s

rule_files:
  - alerts.yml

# Alerts show in Prometheus and on the dashboard. To be told of them, name your Alertmanager:
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["alertmanager:9093"]

scrape_configs:
  # The alert CrosstideDown looks for this job name.
  - job_name: crosstide
    static_configs:
      # A full DNS name here must be listed in daemon.allowed_hosts.
      - targets: ["crosstide:9753"]
    # With daemon.protect_reads:
    # authorization:
    #   credentials_file: /run/secrets/crosstide_api_token
