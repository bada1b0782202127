global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yml]

scrape_configs:
  # The rules expect this name.
  - job_name: gridmargin
    authorization:
      credentials_file: /run/secrets/http_token
    static_configs:
      - targets: ["gridmargin:9464"]
