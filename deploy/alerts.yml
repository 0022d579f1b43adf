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
      - alert: ForecachedConnectionsNearLimit
        expr: forecached_connections / forecached_connections_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit on connections. Raise -c."
      - alert: ForecachedTurningClientsAway
        expr: rate(forecached_connections_rejected_total[5m]) + rate(forecached_connections_shed_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at its limit on connections or on buffers."
      - alert: ForecachedMoreMemoryWouldHelp
        expr: |-
          (rate(forecached_simulated_misses_total{memory="1"}[10m])
          - ignoring (memory) rate(forecached_simulated_misses_total{memory="2"}[10m]))
          / rate(forecached_simulated_reads_total[10m]) > 0.1
        for: 20m
        labels: {severity: info}
        annotations:
          summary: "Twice the memory would raise the hit ratio of {{ $labels.instance }} by over 10 points."
      - alert: ForecachedBehindLru
        expr: |-
          rate(forecached_get_misses_total[10m])
          / (rate(forecached_get_hits_total[10m]) + rate(forecached_get_misses_total[10m]))
          - rate(forecached_simulated_lru_misses_total[10m]) / rate(forecached_simulated_reads_total[10m]) > 0.05
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "LRU would hit over 5 points more on {{ $labels.instance }}. With the objective time, check the backend's load first: cheap hits may be making room for costly ones."
      - alert: ForecachedHotKey
        expr: forecached_hottest_key_ratio > 0.25 and rate(forecached_simulated_reads_total[5m]) > 1000
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "One key has over a quarter of the requests to {{ $labels.instance }}. Its status page names it."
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
      - alert: ForecachedLearnerFailing
        expr: increase(forecached_learner_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The learner of {{ $labels.instance }} fails, so its model is getting old. Its log has the cause."
      - alert: ForecachedThreadFailing
        expr: |-
          forecached_thread_up == 0
          or increase(forecached_thread_panics_total[15m]) > 0
          or increase(forecached_shard_resets_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A thread of {{ $labels.instance }} has panicked, or is stuck. Its log and /healthz say more."
      - alert: ForecachedFlashFailing
        expr: sum without (cause) (increase(forecached_flash_errors_total[10m])) > 0 or forecached_flash_stalled == 1
        labels: {severity: warning}
        annotations:
          summary: "The flash of {{ $labels.instance }} fails or stalls, which costs hits. Its log has the cause."
      - alert: ForecachedFlashWear
        expr: rate(forecached_flash_written_bytes_total[6h]) * 86400 / forecached_flash_limit_bytes > 3
        for: 6h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} writes its flash over three times a day. See --flash-write-limit."
