# Copy this to /etc/grafana/provisioning/dashboards/floodway.yml, and floodway.json to the `path`
# below. The dashboard offers whichever Prometheus data sources Grafana has.

apiVersion: 1

providers:
  - name: floodway
    type: file
    options:
      path: /var/lib/grafana/dashboards/floodway
