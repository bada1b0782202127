# docs/operating/deployment.md says how to start this. Every port is published on loopback only.
name: gridmargin

x-confined: &confined
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  gridmargin:
    <<: *confined
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    read_only: true
    tmpfs: [/tmp]
    stop_grace_period: 30s
    depends_on: [mosquitto]
    ports: ["127.0.0.1:9464:9464"]
    secrets: [http_token, mqtt_gridmargin]
    volumes:
      - ./site:/etc/gridmargin:ro
      - state:/var/lib/gridmargin

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    read_only: true
    tmpfs: [/tmp]
    entrypoint: [sh, /mosquitto/config/start.sh]
    ports: ["127.0.0.1:1883:1883"]
    secrets: [mqtt_gridmargin, mqtt_scada, mqtt_operator]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - broker:/mosquitto/data

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    secrets: [http_token]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    secrets: [grafana_admin]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_admin
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/gridmargin.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/gridmargin.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/gridmargin.json:ro
      - dashboards:/var/lib/grafana

secrets:
  http_token: { file: ./secrets/http_token }
  mqtt_gridmargin: { file: ./secrets/mqtt_gridmargin }
  mqtt_scada: { file: ./secrets/mqtt_scada }
  mqtt_operator: { file: ./secrets/mqtt_operator }
  grafana_admin: { file: ./secrets/grafana_admin }

volumes:
  state:
  broker:
  metrics:
  dashboards:
