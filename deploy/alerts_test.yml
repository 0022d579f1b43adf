# `promtool test rules alerts_test.yml`: each alert fires for the instance `ill`, and not for `well`.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="forecached",instance="ill"}', values: 0x40}
      - {series: 'up{job="forecached",instance="well"}', values: 1x40}
      - {series: 'up{job="pods",instance="ill"}', values: 1x5 0x35}
      - {series: 'forecached_info{job="pods",instance="ill"}', values: 1x5}
      - {series: 'up{job="pods",instance="another program"}', values: 0x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: ill, job: forecached}
            exp_annotations:
              summary: "ill does not answer."
          - exp_labels: {severity: critical, instance: ill, job: pods}
            exp_annotations:
              summary: "ill does not answer."
  - interval: 1m
    input_series:
      - {series: 'forecached_connections{instance="ill"}', values: 1000x40}
      - {series: 'forecached_connections{instance="well"}', values: 500x40}
      - {series: 'forecached_connections_limit{instance="ill"}', values: 1024x40}
      - {series: 'forecached_connections_limit{instance="well"}', values: 1024x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedConnectionsNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations:
              summary: "ill is near its limit on connections. Raise -c."
  - interval: 1m
    input_series:
      - {series: 'forecached_connections_rejected_total{instance="ill"}', values: 0+5x40}
      - {series: 'forecached_connections_rejected_total{instance="well"}', values: 3x40}
      - {series: 'forecached_connections_shed_total{instance="ill"}', values: 0x40}
      - {series: 'forecached_connections_shed_total{instance="well"}', values: 0x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedTurningClientsAway
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations:
              summary: "ill is at its limit on connections or on buffers."
  - interval: 1m
    input_series:
      - {series: 'forecached_simulated_misses_total{memory="1",instance="ill"}', values: 0+400x40}
      - {series: 'forecached_simulated_misses_total{memory="1",instance="well"}', values: 0+400x40}
      - {series: 'forecached_simulated_misses_total{memory="2",instance="ill"}', values: 0+200x40}
      - {series: 'forecached_simulated_misses_total{memory="2",instance="well"}', values: 0+350x40}
      - {series: 'forecached_simulated_reads_total{instance="ill"}', values: 0+1000x40}
      - {series: 'forecached_simulated_reads_total{instance="well"}', values: 0+1000x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedMoreMemoryWouldHelp
        exp_alerts:
          - exp_labels: {severity: info, instance: ill}
            exp_annotations:
              summary: "Twice the memory would raise the hit ratio of ill by over 10 points."
  - interval: 1m
    input_series:
      - {series: 'forecached_get_misses_total{instance="ill"}', values: 0+400x40}
      - {series: 'forecached_get_misses_total{instance="well"}', values: 0+320x40}
      - {series: 'forecached_get_hits_total{instance="ill"}', values: 0+600x40}
      - {series: 'forecached_get_hits_total{instance="well"}', values: 0+680x40}
      - {series: 'forecached_simulated_lru_misses_total{instance="ill"}', values: 0+300x40}
      - {series: 'forecached_simulated_lru_misses_total{instance="well"}', values: 0+300x40}
      - {series: 'forecached_simulated_reads_total{instance="ill"}', values: 0+1000x40}
      - {series: 'forecached_simulated_reads_total{instance="well"}', values: 0+1000x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedBehindLru
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations:
              summary: "LRU would hit over 5 points more on ill. With the objective time, check the backend's load first: cheap hits may be making room for costly ones."
  - interval: 1m
    input_series:
      - {series: 'forecached_hottest_key_ratio{instance="ill"}', values: 0.5x40}
      - {series: 'forecached_hottest_key_ratio{instance="well"}', values: 0.5x40}
      - {series: 'forecached_simulated_reads_total{instance="ill"}', values: 0+600000x40}
      - {series: 'forecached_simulated_reads_total{instance="well"}', values: 0+60x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedHotKey
        exp_alerts:
          - exp_labels: {severity: info, instance: ill}
            exp_annotations:
              summary: "One key has over a quarter of the requests to ill. Its status page names it."
  - interval: 1m
    input_series:
      - {series: 'forecached_compress_inline_total{instance="ill"}', values: 0+300x40}
      - {series: 'forecached_compress_inline_total{instance="well"}', values: 0+10x40}
      - {series: 'forecached_commands_total{command="set",instance="ill"}', values: 0+1000x40}
      - {series: 'forecached_commands_total{command="set",instance="well"}', values: 0+1000x40}
      - {series: 'forecached_compress_backlog_bytes{instance="stuck"}', values: 500x40}
      - {series: 'forecached_compress_backlog_bytes{instance="well"}', values: 15x40}
      - {series: 'forecached_evictions_total{instance="stuck"}', values: 0+100x40}
      - {series: 'forecached_evictions_total{instance="well"}', values: 0+100x40}
      - {series: 'forecached_memory_limit_bytes{instance="stuck"}', values: 1000x40}
      - {series: 'forecached_memory_limit_bytes{instance="well"}', values: 1000x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedCompressionBehind
        exp_alerts:
          - exp_labels: {severity: info, instance: ill}
            exp_annotations:
              summary: "The compressors of ill are behind, so writes are slower and it holds less. Raise --compress-cpu."
          - exp_labels: {severity: info, instance: stuck}
            exp_annotations:
              summary: "The compressors of stuck are behind, so writes are slower and it holds less. Raise --compress-cpu."
  - interval: 1m
    input_series:
      - {series: 'forecached_learner_failures_total{instance="ill"}', values: 0+1x40}
      - {series: 'forecached_learner_failures_total{instance="well"}', values: 2x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedLearnerFailing
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations:
              summary: "The learner of ill fails, so its model is getting old. Its log has the cause."
  - interval: 1m
    input_series:
      - {series: 'forecached_thread_up{instance="stuck",thread="worker-0"}', values: 0x40}
      - {series: 'forecached_thread_up{instance="well",thread="worker-0"}', values: 1x40}
      - {series: 'forecached_thread_panics_total{instance="ill",thread="compressor"}', values: 0+1x40}
      - {series: 'forecached_shard_resets_total{instance="well"}', values: 2x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedThreadFailing
        exp_alerts:
          - exp_labels: {severity: warning, instance: stuck, thread: worker-0}
            exp_annotations:
              summary: "A thread of stuck has panicked, or is stuck. Its log and /healthz say more."
          - exp_labels: {severity: warning, instance: ill, thread: compressor}
            exp_annotations:
              summary: "A thread of ill has panicked, or is stuck. Its log and /healthz say more."
  - interval: 1m
    input_series:
      - {series: 'forecached_flash_errors_total{instance="ill",cause="write"}', values: 0+1x40}
      - {series: 'forecached_flash_errors_total{instance="well",cause="write"}', values: 2x40}
      - {series: 'forecached_flash_stalled{instance="hung"}', values: 1x40}
      - {series: 'forecached_flash_stalled{instance="well"}', values: 0x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedFlashFailing
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations:
              summary: "The flash of ill fails or stalls, which costs hits. Its log has the cause."
          - exp_labels: {severity: warning, instance: hung}
            exp_annotations:
              summary: "The flash of hung fails or stalls, which costs hits. Its log has the cause."
  - interval: 1m
    input_series:
      - {series: 'forecached_flash_written_bytes_total{instance="ill"}', values: 0+4x800}
      - {series: 'forecached_flash_written_bytes_total{instance="well"}', values: 0+2x800}
      - {series: 'forecached_flash_limit_bytes{instance="ill"}', values: 1440x800}
      - {series: 'forecached_flash_limit_bytes{instance="well"}', values: 1440x800}
    alert_rule_test:
      - eval_time: 13h
        alertname: ForecachedFlashWear
        exp_alerts:
          - exp_labels: {severity: info, instance: ill}
            exp_annotations:
              summary: "ill writes its flash over three times a day. See --flash-write-limit."
