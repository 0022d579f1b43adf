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
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecacheddown
          - exp_labels: {severity: critical, instance: ill, job: pods}
            exp_annotations:
              summary: "ill does not answer."
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecacheddown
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
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedconnectionsnearlimit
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
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedturningclientsaway
  - interval: 1m
    input_series:
      - {series: 'forecached_simulated_misses_total{memory="1",instance="ill"}', values: 0+400x40}
      - {series: 'forecached_simulated_misses_total{memory="1",instance="well"}', values: 0+400x40}
      - {series: 'forecached_simulated_misses_total{memory="2",instance="ill"}', values: 0+200x40}
      - {series: 'forecached_simulated_misses_total{memory="2",instance="well"}', values: 0+350x40}
      - {series: 'forecached_simulated_reads_total{instance="ill"}', values: 0+1000x40}
      - {series: 'forecached_simulated_reads_total{instance="well"}', values: 0+1000x40}
      - {series: 'forecached_simulated_misses_total{memory="1",instance="withheld"}', values: 0+400x40}
      - {series: 'forecached_simulated_misses_total{memory="2",instance="withheld"}', values: 0+200x40}
      - {series: 'forecached_simulated_reads_total{instance="withheld"}', values: 0+1000x40}
      - {series: 'forecached_curve_info{state="shown",instance="ill"}', values: 1x40}
      - {series: 'forecached_curve_info{state="shown",instance="well"}', values: 1x40}
      - {series: 'forecached_curve_info{state="disagrees",instance="withheld"}', values: 1x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedMoreMemoryWouldHelp
        exp_alerts:
          - exp_labels: {severity: info, instance: ill}
            exp_annotations:
              summary: "Twice the memory would raise the hit ratio of ill by over 10 points."
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedmorememorywouldhelp
  - interval: 1m
    input_series:
      - {series: 'forecached_backend_seconds_total{instance="ill"}', values: 0+100x40}
      - {series: 'forecached_backend_saved_seconds_total{instance="ill"}', values: 0+10x40}
      - {series: 'forecached_backend_lost_seconds_total{instance="ill"}', values: 0+30x40}
      - {series: 'forecached_backend_gain_error_ratio{instance="ill"}', values: 0.05x40}
      - {series: 'forecached_backend_seconds_total{instance="well"}', values: 0+100x40}
      - {series: 'forecached_backend_saved_seconds_total{instance="well"}', values: 0+10x40}
      - {series: 'forecached_backend_lost_seconds_total{instance="well"}', values: 0+12x40}
      - {series: 'forecached_backend_gain_error_ratio{instance="well"}', values: 0.05x40}
      - {series: 'forecached_backend_seconds_total{instance="unclear"}', values: 0+100x40}
      - {series: 'forecached_backend_saved_seconds_total{instance="unclear"}', values: 0+10x40}
      - {series: 'forecached_backend_lost_seconds_total{instance="unclear"}', values: 0+30x40}
      - {series: 'forecached_backend_gain_error_ratio{instance="unclear"}', values: 0.3x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedBehindLru
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations:
              summary: "LRU would spare the backend of ill over 5% of its time."
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedbehindlru
  - interval: 1m
    input_series:
      - {series: 'forecached_state_evictions_total{instance="ill"}', values: 0+1x40}
      - {series: 'forecached_info{instance="ill",policy="forecast"}', values: 1x40}
      - {series: 'forecached_state_evictions_total{instance="well"}', values: 7x40}
      - {series: 'forecached_info{instance="well",policy="forecast"}', values: 1x40}
      - {series: 'forecached_state_evictions_total{instance="on lru"}', values: 0+1x40}
      - {series: 'forecached_info{instance="on lru",policy="lru"}', values: 1x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ForecachedStateEvicted
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations:
              summary: "ill evicts items that may be sessions or locks. Its status page names their families."
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedstateevicted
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
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedhotkey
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
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedcompressionbehind
          - exp_labels: {severity: info, instance: stuck}
            exp_annotations:
              summary: "The compressors of stuck are behind, so writes are slower and it holds less. Raise --compress-cpu."
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedcompressionbehind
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
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedlearnerfailing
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
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedthreadfailing
          - exp_labels: {severity: warning, instance: ill, thread: compressor}
            exp_annotations:
              summary: "A thread of ill has panicked, or is stuck. Its log and /healthz say more."
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedthreadfailing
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
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedflashfailing
          - exp_labels: {severity: warning, instance: hung}
            exp_annotations:
              summary: "The flash of hung fails or stalls, which costs hits. Its log has the cause."
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedflashfailing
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
              runbook_url: file:///usr/share/doc/forecached/docs/runbook.md#forecachedflashwear
