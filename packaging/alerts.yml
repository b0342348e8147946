# Example Prometheus alerts for "mirage-agent watch".
groups:
  - name: mirage-agent
    rules:
      - alert: FirewallRuleNeverApplies
        expr: mirage_findings{severity="error"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: {{ $value }} {{ $labels.kind }} rules in {{ $labels.source }} do not do what they say"
          description: Run mirage-agent on the host for the rules and their fixes.

      - alert: FirewallDrift
        expr: mirage_drift == 1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: the running rules differ from {{ $labels.source }}"
          description: A reboot would change the firewall. Save the rules, or load the file.

      - alert: FirewallSourceUnreadable
        expr: mirage_source_up == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.source }} cannot be read"
          description: The findings are those of the last good audit, and a broken file may not load at boot. See journalctl -u mirage-agent.

      - alert: FirewallAuditIncomplete
        expr: mirage_undecided_rules > 0 or mirage_drift_inconclusive == 1
        for: 1h
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.instance }}: part of {{ $labels.source }} could not be judged"
          description: See journalctl -u mirage-agent. A larger --budget may help.

      # The daemon confirms its result every 60 polls, which is five minutes by default.
      # This also notices the metrics file of a daemon that has stopped.
      - alert: FirewallAuditStale
        expr: time() - mirage_last_success_timestamp_seconds{source="live"} > 900
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: the firewall has not been read for {{ $value | humanizeDuration }}"
          description: See systemctl status mirage-agent.

      - alert: FirewallAuditGone
        expr: max by (instance) (max_over_time(mirage_build_info[1d])) unless on (instance) mirage_build_info
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: mirage-agent has stopped reporting"
          description: See systemctl status mirage-agent.
