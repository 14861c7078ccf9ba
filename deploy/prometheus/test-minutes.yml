# The alerts that take minutes, each seen quiet and firing. A series has a sample a minute.

rule_files: [floodway.rules.yml]
evaluation_interval: 1m

tests:
  - name: metrics that stop coming
    interval: 1m
    input_series:
      - {series: 'floodway_nodes_up{instance="a"}', values: 3x10 stale}
    alert_rule_test:
      - {alertname: FloodwayNotScraped, eval_time: 19m}
      - alertname: FloodwayNotScraped
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Prometheus has no metrics from any Floodway node.
              description: Check the scrape job, and that the nodes are running.

  - name: a failing target, but not another job's
    interval: 1m
    input_series:
      - {series: 'up{job="floodway",instance="a"}', values: 1x4 0x20}
      - {series: 'up{job="other",instance="b"}', values: 0x25}
    alert_rule_test:
      - {alertname: FloodwayNodeNotScraped, eval_time: 12m}
      - alertname: FloodwayNodeNotScraped
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: floodway, instance: a}
            exp_annotations:
              summary: Prometheus cannot scrape a.
              description: Check that the node is running, and its `admin` address.

  - name: a node that is cut off, and not those that it misses
    interval: 1m
    input_series: &cut_off
      - {series: 'floodway_peer_up{instance="a",peer="a"}', values: 1x12}
      - {series: 'floodway_peer_up{instance="a",peer="b"}', values: 1x12}
      - {series: 'floodway_peer_up{instance="a",peer="c"}', values: 0x12}
      - {series: 'floodway_peer_up{instance="b",peer="a"}', values: 1x12}
      - {series: 'floodway_peer_up{instance="b",peer="b"}', values: 1x12}
      - {series: 'floodway_peer_up{instance="b",peer="c"}', values: 0x12}
      - {series: 'floodway_peer_up{instance="c",peer="a"}', values: 0x12}
      - {series: 'floodway_peer_up{instance="c",peer="b"}', values: 0x12}
      - {series: 'floodway_peer_up{instance="c",peer="c"}', values: 1x12}
    alert_rule_test:
      - {alertname: FloodwayNodeDown, eval_time: 4m}
      - alertname: FloodwayNodeDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, peer: c}
            exp_annotations:
              summary: The pool sees c as down.
              description: Check that it is running, has the same secret, and has its overlay port open.

  - name: the node whose view is the odd one
    interval: 1m
    input_series: *cut_off
    alert_rule_test:
      - {alertname: FloodwayNodeCutOff, eval_time: 9m}
      - alertname: FloodwayNodeCutOff
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: c}
            exp_annotations:
              summary: c cannot reach nodes that the others can.
              description: Check the firewalls between them. `floodway doctor` tries each node's ports.

  - name: no proxy, once no node knows of one
    interval: 1m
    input_series:
      - {series: 'floodway_site_proxies{instance="a",site="news"}', values: 0x15}
      - {series: 'floodway_site_proxies{instance="b",site="news"}', values: 1x9 0x5}
    alert_rule_test:
      - {alertname: FloodwayNoProxy, eval_time: 9m}
      - alertname: FloodwayNoProxy
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, site: news}
            exp_annotations:
              summary: No proxy can serve news, so a crowd has nowhere to go.
              description: "`floodway status` says which proxies are down or left out, and why."

  - name: a proxy that is left out, once however many say so
    interval: 1m
    input_series:
      - {series: 'floodway_proxy_left_out{instance="a",peer="b",site="news",why="its port is shut"}', values: 1x12}
      - {series: 'floodway_proxy_left_out{instance="b",peer="b",site="news",why="its port is shut"}', values: 1x12}
    alert_rule_test:
      - {alertname: FloodwayProxyLeftOut, eval_time: 9m}
      - alertname: FloodwayProxyLeftOut
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, peer: b, site: news, why: its port is shut}
            exp_annotations:
              summary: "DNS leaves b out for news: its port is shut."
              description: Run `floodway doctor`.

  - name: a refused reload, until a good one
    interval: 1m
    input_series:
      - {series: 'floodway_reload_failed{instance="a"}', values: 1x9 0x5}
    alert_rule_test:
      - alertname: FloodwayReloadFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a refused its pool file, and runs from the one before.
              description: Its log says why. It may not start again until that is put right.
      - {alertname: FloodwayReloadFailed, eval_time: 11m}

  - name: a diversion, but not of a site with no monitor
    interval: 1m
    input_series:
      - {series: 'floodway_site_diverted{site="news"}', values: 0x4 1x5}
      - {series: 'floodway_site_diverted{site="files"}', values: 1x10}
      - {series: 'floodway_site_threshold_requests_per_second{site="news",threshold="trigger"}', values: 100x10}
    alert_rule_test:
      - {alertname: FloodwaySiteDiverted, eval_time: 4m}
      - alertname: FloodwaySiteDiverted
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: info, site: news}
            exp_annotations:
              summary: news is diverted.
              description: The status page says why, and how the pool is coping.

  - name: a failing probe, but not a restart of the web server
    interval: 1m
    input_series:
      - {series: 'floodway_probe_failing{site="news"}', values: 0 1 1 0 1x10}
    alert_rule_test:
      - {alertname: FloodwayOriginFailing, eval_time: 7m}
      - alertname: FloodwayOriginFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, site: news}
            exp_annotations:
              summary: The origin of news fails its probe.
              description: Put the web server right before the copies run out (`cache.stale`). Only a `mirror` lasts longer.

  - name: many failures, but not a few of many, nor of few
    interval: 1m
    input_series:
      - {series: 'floodway_http_failures_total{site="news"}', values: 0+20x10}
      - {series: 'floodway_http_cut_short_total{site="news"}', values: 0+20x10}
      - {series: 'floodway_http_responses_total{site="news"}', values: 0+600x10}
      - {series: 'floodway_http_failures_total{site="busy"}', values: 0+60x10}
      - {series: 'floodway_http_responses_total{site="busy"}', values: 0+6000x10}
      - {series: 'floodway_http_failures_total{site="idle"}', values: 0+1x10}
      - {series: 'floodway_http_responses_total{site="idle"}', values: 0+1x10}
    alert_rule_test:
      - {alertname: FloodwayVisitorsFailing, eval_time: 1m}
      - alertname: FloodwayVisitorsFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, site: news}
            exp_annotations:
              summary: Over 5% of the requests for news fail.
              description: The status page marks hot URLs that are uncached. A `cache.rules` entry may absorb them.

  - name: failures in a watched log, on a node that is also an idle proxy
    interval: 1m
    input_series:
      - {series: 'floodway_watched_failures_total{instance="a",site="blog"}', values: 0+60x10}
      - {series: 'floodway_watched_requests_total{instance="a",site="blog",from="visitor"}', values: 0+600x10}
      - {series: 'floodway_watched_requests_total{instance="a",site="blog",from="pool"}', values: 0+6000x10}
      - {series: 'floodway_http_failures_total{instance="a",site="blog"}', values: 0x10}
      - {series: 'floodway_http_responses_total{instance="a",site="blog",source="hit"}', values: 0x10}
    alert_rule_test:
      - alertname: FloodwayVisitorsFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, site: blog}
            exp_annotations:
              summary: Over 5% of the requests for blog fail.
              description: The status page marks hot URLs that are uncached. A `cache.rules` entry may absorb them.

  - name: no name server, but not while one node still sees one
    interval: 1m
    input_series:
      - {series: 'floodway_name_servers_up{instance="a"}', values: 0x10}
      - {series: 'floodway_name_servers_up{instance="b"}', values: 1x4 0x5}
    alert_rule_test:
      - {alertname: FloodwayNoNameServer, eval_time: 4m}
      - alertname: FloodwayNoNameServer
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No name server is left, so visitors cannot find the pool's sites.
              description: Start a node that has the `dns` role.

  - name: a node that is running out of descriptors
    interval: 1m
    input_series:
      - {series: 'process_open_fds{job="floodway",instance="a"}', values: 800x4 900x5}
      - {series: 'process_max_fds{job="floodway",instance="a"}', values: 1024x10}
    alert_rule_test:
      - {alertname: FloodwayDescriptorsLow, eval_time: 4m}
      - alertname: FloodwayDescriptorsLow
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: floodway, instance: a}
            exp_annotations:
              summary: a is near its limit on open files.
              description: Raise the hard limit (LimitNOFILE), or add a proxy.

  - name: more store nodes down than the parity, and not as a node that is cut off sees it
    interval: 1m
    input_series:
      - {series: 'floodway_store_nodes_down{instance="a"}', values: 2x9 3x10}
      - {series: 'floodway_store_nodes_down{instance="cut-off"}', values: 6x20}
      - {series: 'floodway_store_parity{instance="a"}', values: 2x20}
      - {series: 'floodway_store_parity{instance="cut-off"}', values: 2x20}
    alert_rule_test:
      - {alertname: FloodwayStoreUnreadable, eval_time: 14m}
      - alertname: FloodwayStoreUnreadable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: More store nodes are down than `store.parity` covers.
              description: Bring them back with their disks, and leave them in the pool file.

  - name: a store's disks that are full or failing
    interval: 1m
    input_series:
      - {series: 'floodway_store_disk_full{instance="a"}', values: 0x9 1x10}
      - {series: 'floodway_store_disk_failing{instance="b"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: FloodwayStoreDiskFull, eval_time: 14m}
      - alertname: FloodwayStoreDiskFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a has no room for shards of the store.
              description: Free space in its `state_dir`, give it a larger disk, or add store nodes.
      - {alertname: FloodwayStoreDiskFailing, eval_time: 14m}
      - alertname: FloodwayStoreDiskFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations:
              summary: b cannot use its disk for the store.
              description: Its log says why. Repair the disk, or start the node on an empty one.
