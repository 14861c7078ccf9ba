# Alerts for one Floodway pool. Check a change with `promtool test rules test-*.yml`.

groups:
  # Would the pool work if a crowd came now?
  - name: floodway-readiness
    rules:
      - alert: FloodwayNotScraped
        expr: absent(floodway_nodes_up)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no metrics from any Floodway node.
          description: Check the scrape job, and that the nodes are running.

      - alert: FloodwayNodeNotScraped
        expr: up{job="floodway"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Prometheus cannot scrape {{ $labels.instance }}.
          description: Check that the node is running, and its `admin` address.

      # By the word of half the nodes, since one that is cut off sees all the others as down.
      - alert: FloodwayNodeDown
        expr: avg by (peer) (floodway_peer_up) <= 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The pool sees {{ $labels.peer }} as down.
          description: Check that it is running, has the same secret, and has its overlay port open.

      - alert: FloodwayNodeCutOff
        expr: count by (instance) (floodway_peer_up == 0 and on (peer) avg by (peer) (floodway_peer_up) > 0.5)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach nodes that the others can."
          description: Check the firewalls between them. `floodway doctor` tries each node's ports.

      - alert: FloodwayNoNameServer
        expr: max(floodway_name_servers_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No name server is left, so visitors cannot find the pool's sites.
          description: Start a node that has the `dns` role.

      - alert: FloodwayNoProxy
        expr: max by (site) (floodway_site_proxies) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No proxy can serve {{ $labels.site }}, so a crowd has nowhere to go.
          description: "`floodway status` says which proxies are down or left out, and why."

      - alert: FloodwayProxyLeftOut
        expr: max by (peer, site, why) (floodway_proxy_left_out)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "DNS leaves {{ $labels.peer }} out for {{ $labels.site }}: {{ $labels.why }}."
          description: Run `floodway doctor`.

      - alert: FloodwayPinnedDirect
        expr: max by (site) (floodway_site_pinned{state="direct"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} is pinned direct, so no crowd can divert it."
          description: Run `floodway pin {{ $labels.site }} auto`.

      - alert: FloodwayPinnedDiverted
        expr: max by (site) (floodway_site_pinned{state="diverted"}) == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} has been pinned diverted for a day."
          description: Run `floodway pin {{ $labels.site }} auto`. To divert it for good, remove its `monitor`.

      # The monitor's own probes reach the log, so even a site with no visitors has lines.
      - alert: FloodwayLogSilent
        expr: sum by (site) (increase(floodway_watched_requests_total[30m])) == 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: The watched log of {{ $labels.site }} shows no requests, so its monitor would miss a crowd.
          description: Check `monitor.access_log`. The monitor's own log says what it cannot read.

      # Scanners ask for other names, which are refused.
      - alert: FloodwayDnsUnasked
        expr: sum(increase(floodway_dns_queries_total{rcode="NOERROR"}[6h])) == 0
        for: 6h
        labels: {severity: critical}
        annotations:
          summary: No resolver asks the pool's DNS, so diverting would move nobody.
          description: The delegation has probably changed. Run `floodway doctor`.

      - alert: FloodwayReleaseRateTooLow
        expr: |
          max by (site) (avg_over_time(floodway_site_requests_per_second[1h]))
            > max by (site) (floodway_site_threshold_requests_per_second{threshold="release"})
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: The everyday traffic of {{ $labels.site }} is above its release.rate, so a diversion would not end.
          description: Raise its `trigger.rate` and `release.rate`.

      # Renewal is due with a third of the life left. An older node gives no start, and gets ten days.
      - alert: FloodwayCertificateExpiring
        expr: |
          min by (site) (
            floodway_certificate_expiry_timestamp_seconds - time() < clamp_max(
              (floodway_certificate_expiry_timestamp_seconds - floodway_certificate_start_timestamp_seconds) / 4
                or floodway_certificate_expiry_timestamp_seconds + Inf,
              10 * 86400))
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: A node's certificate for {{ $labels.site }} expires soon, and has not been renewed.
          description: Renew the files. With `tls.acme`, the nodes' logs say why renewal fails.

      - alert: FloodwayStoreNodeDown
        expr: min(floodway_store_nodes_down) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: A store node is down, and no node rebuilds its shards.
          description: Start it, or replace it in the pool file. `floodway status` says how.

      - alert: FloodwayStoreUnreadable
        expr: min(floodway_store_nodes_down - floodway_store_parity) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: More store nodes are down than `store.parity` covers.
          description: Bring them back with their disks, and leave them in the pool file.

      - alert: FloodwayStoreDiskFull
        expr: floodway_store_disk_full == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room for shards of the store."
          description: Free space in its `state_dir`, give it a larger disk, or add store nodes.

      - alert: FloodwayStoreDiskFailing
        expr: floodway_store_disk_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use its disk for the store."
          description: Its log says why. Repair the disk, or start the node on an empty one.

      - alert: FloodwayStoreLacksShards
        expr: floodway_store_lacking_shards > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not rebuilt all its shards of the store."
          description: "`floodway status` says if it cannot. If it is only slow, raise `store.scrub`."

      - alert: FloodwayMirrorOld
        expr: min by (site) (floodway_mirror_age_seconds) > 2 * 86400
        labels: {severity: warning}
        annotations:
          summary: The mirror of {{ $labels.site }} has not been renewed for two days.
          description: "`floodway status` says why."

      - alert: FloodwayReloadFailed
        expr: floodway_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its pool file, and runs from the one before."
          description: Its log says why. It may not start again until that is put right.

      - alert: FloodwayVersionsDiffer
        expr: count(count by (version) (floodway_build_info)) > 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: The nodes have run different versions for a day.
          description: Finish the upgrade. The status page shows each node's version.

  # Is it working?
  - name: floodway-crowd
    rules:
      # A site with no monitor has no thresholds, and is always diverted.
      - alert: FloodwaySiteDiverted
        expr: |
          max by (site) (floodway_site_diverted) == 1
            and on (site) floodway_site_threshold_requests_per_second
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.site }} is diverted."
          description: The status page says why, and how the pool is coping.

      - alert: FloodwayOriginFailing
        expr: max by (site) (floodway_probe_failing) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The origin of {{ $labels.site }} fails its probe.
          description: Put the web server right before the copies run out (`cache.stale`). Only a `mirror` lasts longer.

      # The added labels keep a node's three series apart, so that each is summed.
      - alert: FloodwayVisitorsFailing
        expr: |
          sum by (site) (
            rate(floodway_http_failures_total[2m])
              or label_replace(rate(floodway_http_cut_short_total[2m]), "cause", "cut short", "", "")
              or label_replace(rate(floodway_watched_failures_total[2m]), "from", "visitor", "", "")
          ) > 0.1 > 0.05 * sum by (site) (
            rate(floodway_http_responses_total[2m]) or rate(floodway_watched_requests_total{from="visitor"}[2m])
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Over 5% of the requests for {{ $labels.site }} fail.
          description: The status page marks hot URLs that are uncached. A `cache.rules` entry may absorb them.

      - alert: FloodwayDescriptorsLow
        expr: process_open_fds{job="floodway"} > 0.8 * process_max_fds
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit on open files."
          description: Raise the hard limit (LimitNOFILE), or add a proxy.
