# The alerts that take hours, each seen quiet and firing. A series has a sample a minute.

rule_files: [floodway.rules.yml]
evaluation_interval: 30m

tests:
  - name: a pin to direct, after an hour
    interval: 1m
    input_series:
      - {series: 'floodway_site_pinned{instance="a",site="news",state="direct"}', values: 1x70}
      - {series: 'floodway_site_pinned{instance="a",site="news",state="diverted"}', values: 0x70}
    alert_rule_test:
      - {alertname: FloodwayPinnedDirect, eval_time: 30m}
      - alertname: FloodwayPinnedDirect
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning, site: news}
            exp_annotations:
              summary: news is pinned direct, so no crowd can divert it.
              description: Run `floodway pin news auto`.

  - name: a pin to diverted, after a day
    interval: 1m
    input_series:
      - {series: 'floodway_site_pinned{instance="a",site="news",state="direct"}', values: 0x1500}
      - {series: 'floodway_site_pinned{instance="a",site="news",state="diverted"}', values: 1x1500}
    alert_rule_test:
      - {alertname: FloodwayPinnedDiverted, eval_time: 23h}
      - alertname: FloodwayPinnedDiverted
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning, site: news}
            exp_annotations:
              summary: news has been pinned diverted for a day.
              description: Run `floodway pin news auto`. To divert it for good, remove its `monitor`.

  - name: a silent log, but not one that has only probes
    interval: 1m
    input_series:
      - {series: 'floodway_watched_requests_total{site="news",from="visitor"}', values: 0x150}
      - {series: 'floodway_watched_requests_total{site="news",from="pool"}', values: 0+6x70 420x80}
    alert_rule_test:
      - {alertname: FloodwayLogSilent, eval_time: 60m}
      - alertname: FloodwayLogSilent
        eval_time: 150m
        exp_alerts:
          - exp_labels: {severity: critical, site: news}
            exp_annotations:
              summary: The watched log of news shows no requests, so its monitor would miss a crowd.
              description: Check `monitor.access_log`. The monitor's own log says what it cannot read.

  - name: name servers that only strangers ask
    interval: 1m
    input_series:
      - {series: 'floodway_dns_queries_total{rcode="NOERROR"}', values: 0+1x60 60x760}
      - {series: 'floodway_dns_queries_total{rcode="REFUSED"}', values: 0+1x820}
    alert_rule_test:
      - {alertname: FloodwayDnsUnasked, eval_time: 12h}
      - alertname: FloodwayDnsUnasked
        eval_time: 13h30m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No resolver asks the pool's DNS, so diverting would move nobody.
              description: The delegation has probably changed. Run `floodway doctor`.

  - name: a site that has outgrown its thresholds
    interval: 1m
    input_series:
      - {series: 'floodway_site_requests_per_second{site="news"}', values: 30x1500}
      - {series: 'floodway_site_requests_per_second{site="blog"}', values: 20x1500}
      - {series: 'floodway_site_threshold_requests_per_second{site="news",threshold="trigger"}', values: 100x1500}
      - {series: 'floodway_site_threshold_requests_per_second{site="news",threshold="release"}', values: 25x1500}
      - {series: 'floodway_site_threshold_requests_per_second{site="blog",threshold="trigger"}', values: 100x1500}
      - {series: 'floodway_site_threshold_requests_per_second{site="blog",threshold="release"}', values: 25x1500}
    alert_rule_test:
      - {alertname: FloodwayReleaseRateTooLow, eval_time: 23h}
      - alertname: FloodwayReleaseRateTooLow
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning, site: news}
            exp_annotations:
              summary: The everyday traffic of news is above its release.rate, so a diversion would not end.
              description: Raise its `trigger.rate` and `release.rate`.

  - name: the oldest certificate of any node, where the nodes are too old to give its start
    interval: 1m
    input_series:
      - {series: 'floodway_certificate_expiry_timestamp_seconds{instance="a",site="news"}', values: 867600x160}
      - {series: 'floodway_certificate_expiry_timestamp_seconds{instance="b",site="news"}', values: 7776000x160}
    alert_rule_test:
      - {alertname: FloodwayCertificateExpiring, eval_time: 120m}
      - alertname: FloodwayCertificateExpiring
        eval_time: 150m
        exp_alerts:
          - exp_labels: {severity: critical, site: news}
            exp_annotations:
              summary: A node's certificate for news expires soon, and has not been renewed.
              description: Renew the files. With `tls.acme`, the nodes' logs say why renewal fails.

  # `late` has a quarter of its life left at 1 h. `due` is renewed at 1 h, with a third left.
  - name: a six-day certificate only once its renewal is overdue, and a 90-day one at ten days
    interval: 1m
    input_series:
      - {series: 'floodway_certificate_start_timestamp_seconds{instance="a",site="due"}', values: -342000x60 3600x100}
      - {series: 'floodway_certificate_expiry_timestamp_seconds{instance="a",site="due"}', values: 176400x60 522000x100}
      - {series: 'floodway_certificate_start_timestamp_seconds{instance="a",site="late"}', values: -385200x160}
      - {series: 'floodway_certificate_expiry_timestamp_seconds{instance="a",site="late"}', values: 133200x160}
      - {series: 'floodway_certificate_start_timestamp_seconds{instance="a",site="long"}', values: -6908400x160}
      - {series: 'floodway_certificate_expiry_timestamp_seconds{instance="a",site="long"}', values: 867600x160}
    alert_rule_test:
      - {alertname: FloodwayCertificateExpiring, eval_time: 120m}
      - alertname: FloodwayCertificateExpiring
        eval_time: 150m
        exp_alerts:
          - exp_labels: {severity: critical, site: late}
            exp_annotations:
              summary: A node's certificate for late expires soon, and has not been renewed.
              description: Renew the files. With `tls.acme`, the nodes' logs say why renewal fails.
          - exp_labels: {severity: critical, site: long}
            exp_annotations:
              summary: A node's certificate for long expires soon, and has not been renewed.
              description: Renew the files. With `tls.acme`, the nodes' logs say why renewal fails.

  - name: an upgrade that was left half done
    interval: 1m
    input_series:
      - {series: 'floodway_build_info{instance="a",version="1.0.0"}', values: 1x1600}
      - {series: 'floodway_build_info{instance="b",version="1.0.0"}', values: 1x99 stale}
      - {series: 'floodway_build_info{instance="b",version="1.1.0"}', values: _x100 1x1500}
    alert_rule_test:
      - {alertname: FloodwayVersionsDiffer, eval_time: 25h}
      - alertname: FloodwayVersionsDiffer
        eval_time: 26h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The nodes have run different versions for a day.
              description: Finish the upgrade. The status page shows each node's version.

  - name: shards that stay unmade, after six hours
    interval: 1m
    input_series:
      - {series: 'floodway_store_lacking_shards{instance="a"}', values: 3x400}
    alert_rule_test:
      - {alertname: FloodwayStoreLacksShards, eval_time: 5h}
      - alertname: FloodwayStoreLacksShards
        eval_time: 6h
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a has not rebuilt all its shards of the store.
              description: "`floodway status` says if it cannot. If it is only slow, raise `store.scrub`."

  - name: a store node that stays down, after an hour
    interval: 1m
    input_series:
      - {series: 'floodway_store_nodes_down{instance="a"}', values: 0x59 1x70}
    alert_rule_test:
      - {alertname: FloodwayStoreNodeDown, eval_time: 119m}
      - alertname: FloodwayStoreNodeDown
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A store node is down, and no node rebuilds its shards.
              description: Start it, or replace it in the pool file. `floodway status` says how.

  - name: a mirror that no node has renewed, after two days
    interval: 1m
    input_series:
      - {series: 'floodway_mirror_age_seconds{instance="a", site="example.org"}', values: 169200+60x120}
      - {series: 'floodway_mirror_age_seconds{instance="b", site="example.org"}', values: 900000+60x120}
    alert_rule_test:
      - {alertname: FloodwayMirrorOld, eval_time: 55m}
      - alertname: FloodwayMirrorOld
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning, site: example.org}
            exp_annotations:
              summary: The mirror of example.org has not been renewed for two days.
              description: "`floodway status` says why."
