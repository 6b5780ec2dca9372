# Prometheus rules for `sitebounds watch --http`, scraped by a job named `sitebounds`. They respect mutes.
# SiteboundsViolated refers to itself, so that it keeps firing until the constraint is ok or removed.
# SiteboundsNotOk tests for anything but ok, so its `for` keeps counting while the other verdicts alternate.
groups:
  - name: sitebounds
    rules:
      - alert: SiteboundsViolated
        expr: |
          max by (fleet, constraint) (
            sitebounds_constraint_verdict{verdict="violated", constraint!~"learned_.*"} == 1
              unless on (fleet, constraint) sitebounds_constraint_muted
            or ALERTS{alertname="SiteboundsViolated"}
              and on (fleet, constraint) sitebounds_constraint_verdict{verdict="ok"} == 0
            or ALERTS{alertname="SiteboundsViolated"} unless on (fleet) sitebounds_plan_known == 1
          )
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.fleet }}: {{ $labels.constraint }} is violated"}
      - alert: SiteboundsNotOk
        expr: |
          sitebounds_constraint_verdict{verdict="ok", constraint!~"learned_.*"} == 0
            unless on (fleet, constraint) sitebounds_constraint_muted
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.fleet }}: {{ $labels.constraint }} is not known to hold"}
      - alert: SiteboundsLearnedNotOk
        expr: |
          min by (fleet) (
            sitebounds_constraint_verdict{verdict="ok", constraint=~"learned_.*"}
              unless on (fleet, constraint) sitebounds_constraint_muted
          ) == 0
        for: 2m
        labels: {severity: warning}
      - alert: SiteboundsSiteAssumed
        expr: |
          sitebounds_site_assumed == 1 and on (fleet, site) sitebounds_site_attention
            unless on (fleet, site) sitebounds_mute_end_timestamp_seconds{scope="site"}
            unless on (fleet) sitebounds_mute_end_timestamp_seconds{scope="all"}
        for: 2m
        labels: {severity: info}
      - alert: SiteboundsBlind
        expr: |
          (sitebounds_broker_connected == 0 or sitebounds_plan_known == 0)
            unless on (fleet) sitebounds_mute_end_timestamp_seconds{scope="all"}
        for: 1m
        labels: {severity: critical}
      - alert: SiteboundsWatchDown
        expr: up{job="sitebounds"} == 0 or absent(up{job="sitebounds"})
        for: 1m
        labels: {severity: critical}
      - alert: SiteboundsReceiverFailing
        expr: sitebounds_receiver_failing == 1
        for: 5m
        labels: {severity: warning}
      - alert: SiteboundsLogFailing
        expr: sitebounds_log_failing == 1
        for: 5m
        labels: {severity: warning}
