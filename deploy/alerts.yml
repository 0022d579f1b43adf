groups:
  - name: forecached
    rules:
      - alert: ForecachedDown
        # Under another job's name, a target is known by the metrics that it served before.
        expr: |-
          up{job="forecached"} == 0
          or (up == 0 and on (job, instance) last_over_time(forecached_info[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecacheddown
      - alert: ForecachedConnectionsNearLimit
        expr: forecached_connections / forecached_connections_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit on connections. Raise -c."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedconnectionsnearlimit
      - alert: ForecachedTurningClientsAway
        expr: rate(forecached_connections_rejected_total[5m]) + rate(forecached_connections_shed_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at its limit on connections or on buffers."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedturningclientsaway
      - alert: ForecachedMoreMemoryWouldHelp
        expr: |-
          (rate(forecached_simulated_misses_total{memory="1"}[10m])
          - ignoring (memory) rate(forecached_simulated_misses_total{memory="2"}[10m]))
          / rate(forecached_simulated_reads_total[10m]) > 0.1
          and on (job, instance) forecached_curve_info{state="shown"}
        for: 20m
        labels: {severity: info}
        annotations:
          summary: "Twice the memory would raise the hit ratio of {{ $labels.instance }} by over 10 points."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedmorememorywouldhelp
      - alert: ForecachedBehindLru
        expr: |-
          (rate(forecached_backend_lost_seconds_total[10m]) - rate(forecached_backend_saved_seconds_total[10m]))
          / rate(forecached_backend_seconds_total[10m]) > 0.05 + forecached_backend_gain_error_ratio
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "LRU would spare the backend of {{ $labels.instance }} over 5% of its time."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedbehindlru
      - alert: ForecachedStateEvicted
        # To lru all items are state, and to the other policies none.
        expr: rate(forecached_state_evictions_total[10m]) > 0 and on (job, instance) forecached_info{policy="forecast"}
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} evicts items that may be sessions or locks. Its status page names their families."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedstateevicted
      - alert: ForecachedHotKey
        expr: forecached_hottest_key_ratio > 0.25 and rate(forecached_simulated_reads_total[5m]) > 1000
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "One key has over a quarter of the requests to {{ $labels.instance }}. Its status page names it."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedhotkey
      - alert: ForecachedCompressionBehind
        expr: |-
          rate(forecached_compress_inline_total[10m])
          > ignoring (command) rate(forecached_commands_total{command="set"}[10m]) / 10
          or forecached_compress_backlog_bytes / forecached_memory_limit_bytes > 0.1
          and rate(forecached_evictions_total[10m]) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "The compressors of {{ $labels.instance }} are behind, so writes are slower and it holds less. Raise --compress-cpu."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedcompressionbehind
      - alert: ForecachedLearnerFailing
        expr: increase(forecached_learner_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The learner of {{ $labels.instance }} fails, so its model is getting old. Its log has the cause."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedlearnerfailing
      - alert: ForecachedThreadFailing
        expr: |-
          forecached_thread_up == 0
          or increase(forecached_thread_panics_total[15m]) > 0
          or increase(forecached_shard_resets_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A thread of {{ $labels.instance }} has panicked, or is stuck. Its log and /healthz say more."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedthreadfailing
      - alert: ForecachedFlashFailing
        expr: sum without (cause) (increase(forecached_flash_errors_total[10m])) > 0 or forecached_flash_stalled == 1
        labels: {severity: warning}
        annotations:
          summary: "The flash of {{ $labels.instance }} fails or stalls, which costs hits. Its log has the cause."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedflashfailing
      - alert: ForecachedFlashWear
        expr: rate(forecached_flash_written_bytes_total[6h]) * 86400 / forecached_flash_limit_bytes > 3
        for: 6h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} writes its flash over three times a day. See --flash-write-limit."
          runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedflashwear
