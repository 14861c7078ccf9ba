# Scrapes one pool. To use a Prometheus that you have, copy `rule_files` and the job into its file.
#
# An admin port listens on 127.0.0.1 unless the node's `admin` names another address. It asks for
# no password, so choose one on a private network.

rule_files:
  - floodway.rules.yml

scrape_configs:
  - job_name: floodway
    # A crowd can come and go within the usual minute.
    scrape_interval: 15s
    static_configs:
      # `instance` is the node's name in the pool file, so that alerts and graphs use it.
      - {targets: ["10.8.0.1:9380"], labels: {instance: home}}
      - {targets: ["10.8.0.2:9380"], labels: {instance: lisbon}}
      - {targets: ["10.8.0.3:9380"], labels: {instance: quito}}
