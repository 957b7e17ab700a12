# promtool test rules deploy/prometheus/alerts.test.yml
# Each alert stays quiet on a healthy stretch, then fires.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="stream-tatsi"}', values: 1x10 0x10}
    alert_rule_test:
      - {alertname: StreamTatsiDown, eval_time: 10m}
      - alertname: StreamTatsiDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: stream-tatsi}
            exp_annotations:
              summary: A daemon does not answer.
              action: Read the last line of its log, which names the cause. A standby takes over by itself.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_broker_reachable', values: 1x5 0x2 1x5 0x20}
    alert_rule_test:
      - {alertname: StreamTatsiBrokerUnreachable, eval_time: 10m}
      - alertname: StreamTatsiBrokerUnreachable
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The daemon cannot reach Kafka.
              action: Check the brokers and the network. The daemon resumes by itself.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_consumer_lag{partition="0"}', values: 0 90000 0 90000 0 90000 0x10 50000x30}
    alert_rule_test:
      - {alertname: StreamTatsiLagging, eval_time: 15m}
      - alertname: StreamTatsiLagging
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The daemon has been behind its input for a quarter of an hour.
              action: If the lag is not falling, send readings in arrays, add CPU, or shard by partition.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_feed_silence_seconds', values: 0x10 0+60x40}
    alert_rule_test:
      - {alertname: StreamTatsiFeedSilent, eval_time: 20m}
      - alertname: StreamTatsiFeedSilent
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No sensor has reported for 15 minutes, so every value is an estimate.
              action: Check the producer. Estimates stop after time.max_silence.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_model_age_seconds', values: 14400x20 50000x30}
      - {series: 'stream_tatsi_feed_silence_seconds', values: 0x60}
    alert_rule_test:
      - {alertname: StreamTatsiModelStale, eval_time: 20m}
      - alertname: StreamTatsiModelStale
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The model has not been refitted for 12 hours.
              action: Look in the log for failed or overrunning refits. Add memory or CPU.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_live_rmse{estimator="stream_tatsi",gap="short"}', values: 4x130 6x130}
      - {series: 'stream_tatsi_live_rmse{estimator="last_value",gap="short"}', values: 5x270}
    alert_rule_test:
      - {alertname: StreamTatsiWorseThanBaseline, eval_time: 125m}
      - alertname: StreamTatsiWorseThanBaseline
        eval_time: 255m
        exp_alerts:
          - exp_labels: {severity: warning, gap: short}
            exp_annotations:
              summary: Estimates are worse than repeating the last value.
              action: Check input.unit and time.timezone, then run stream-tatsi evaluate on recent history.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_forecast_rmse{estimator="stream_tatsi",ahead="15m"}', values: 4x130 6x130}
      - {series: 'stream_tatsi_forecast_rmse{estimator="last_value",ahead="15m"}', values: 5x270}
      - {series: 'stream_tatsi_forecast_rmse{estimator="stream_tatsi",ahead="1h"}', values: 7x270}
      - {series: 'stream_tatsi_forecast_rmse{estimator="last_value",ahead="1h"}', values: 9x270}
    alert_rule_test:
      - {alertname: StreamTatsiForecastsWorseThanBaseline, eval_time: 125m}
      - alertname: StreamTatsiForecastsWorseThanBaseline
        eval_time: 255m
        exp_alerts:
          - exp_labels: {severity: warning, ahead: 15m}
            exp_annotations:
              summary: Forecasts 15m ahead are worse than repeating the last value.
              action: Check time.timezone, then run stream-tatsi evaluate --ahead on recent history.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_readings_total{outcome="accepted"}', values: 0+1000x90}
      - {series: 'stream_tatsi_readings_total{outcome="no_reading"}', values: 0+500x90}
      - {series: 'stream_tatsi_readings_total{outcome="invalid"}', values: 0+1x40 40+100x50}
    alert_rule_test:
      - {alertname: StreamTatsiRejectionsRising, eval_time: 35m}
      - alertname: StreamTatsiRejectionsRising
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over 2% of readings are rejected.
              action: Run stream-tatsi check, and read the reasons on the dead-letter topic.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_checkpoint_age_seconds', values: 30x10 0+60x40}
    alert_rule_test:
      - {alertname: StreamTatsiCheckpointOld, eval_time: 20m}
      - alertname: StreamTatsiCheckpointOld
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Nothing has been checkpointed for 15 minutes.
              action: Free space in the state directory, and check rights to the state topic.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_checkpoint_failures_total{store="disk"}', values: 0x5 1x20 1+1x10}
    alert_rule_test:
      - {alertname: StreamTatsiCheckpointsFailing, eval_time: 20m}
      - alertname: StreamTatsiCheckpointsFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, store: disk}
            exp_annotations:
              summary: Checkpoints cannot be written to one of their stores.
              action: The log names the store and the cause, most often a full disk.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_misplaced_sensors', values: 0x10 3x10}
    alert_rule_test:
      - {alertname: StreamTatsiSensorsMisplaced, eval_time: 10m}
      - alertname: StreamTatsiSensorsMisplaced
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Some sensors report on several partitions and get conflicting estimates.
              action: Key messages by sensor or district. The log gives an example id.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_publish_age_seconds{shard="all"}', values: 0+60x40}
      - {series: 'stream_tatsi_slot_seconds', values: 300x40}
    alert_rule_test:
      - {alertname: StreamTatsiNotPublishing, eval_time: 19m}
      - alertname: StreamTatsiNotPublishing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, shard: all}
            exp_annotations:
              summary: No slot has been published for three slots and five minutes.
              action: Read /readyz, which says why. If it is ready, check that readings arrive and that their times move.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_shards_held{job="j",instance="a"}', values: 1x5 0x20}
      - {series: 'stream_tatsi_shards_held{job="j",instance="b"}', values: 0x6 1x8 0x10}
      - {series: 'stream_tatsi_shards_in_group{job="j",instance="a"}', values: 1x25}
    alert_rule_test:
      - {alertname: StreamTatsiShardUnheld, eval_time: 14m}
      - alertname: StreamTatsiShardUnheld
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, job: j}
            exp_annotations:
              summary: Some shard is held by no member.
              action: Read each member's /readyz and log. They reconnect by themselves, so look for a cause in Kafka.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_lost_messages_total', values: 0x10 5x10}
    alert_rule_test:
      - {alertname: StreamTatsiInputLost, eval_time: 9m}
      - alertname: StreamTatsiInputLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Retention removed input before it was read, or the input topic was recreated.
              action: The log gives the offsets. Raise the topic's retention, and send the missing readings again.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_input_resets_total', values: 0x10 1x10}
    alert_rule_test:
      - {alertname: StreamTatsiInputLost, eval_time: 9m}
      - alertname: StreamTatsiInputLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Retention removed input before it was read, or the input topic was recreated.
              action: The log gives the offsets. Raise the topic's retention, and send the missing readings again.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_state_topic_in_use', values: 0x5 1x5 0x30}
      - {series: 'stream_tatsi_state_topic_wanted', values: 1x42}
    alert_rule_test:
      - {alertname: StreamTatsiStateTopicUnused, eval_time: 20m}
      - alertname: StreamTatsiStateTopicUnused
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Checkpoints are not reaching Kafka, so a takeover would have to reread the input.
              action: The log names the cause, most often missing rights or a lost broker.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_late_ratio', values: 0.05x70 0.3x70}
    alert_rule_test:
      - {alertname: StreamTatsiReadingsLate, eval_time: 70m}
      - alertname: StreamTatsiReadingsLate
        eval_time: 135m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over a tenth of readings come after their slot has closed, so they are first published as estimates.
              action: Run stream-tatsi check, which says what time.grace the feed calls for.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_wrong_clock_sensors', values: 0x70 2x70}
    alert_rule_test:
      - {alertname: StreamTatsiClocksWrong, eval_time: 70m}
      - alertname: StreamTatsiClocksWrong
        eval_time: 135m
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations:
              summary: Some sensors' times are far from the others'.
              action: The status page lists them. Set their clocks; the other sensors are not harmed meanwhile.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_consumer_lag{partition="0"}', values: 20x45}
      - {series: 'stream_tatsi_input_age_seconds{partition="0"}', values: 0 9000 0 9000 0x12 9000x30}
    alert_rule_test:
      - {alertname: StreamTatsiLagging, eval_time: 15m}
      - alertname: StreamTatsiLagging
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The daemon has been behind its input for a quarter of an hour.
              action: If the lag is not falling, send readings in arrays, add CPU, or shard by partition.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_status_sensors{status="ok"}', values: 50x800}
      - {series: 'stream_tatsi_status_sensors{status="noisy"}', values: 0x30 1x770}
    alert_rule_test:
      - {alertname: StreamTatsiSensorsFaulty, eval_time: 12h}
      - alertname: StreamTatsiSensorsFaulty
        eval_time: 13h
        exp_alerts:
          - exp_labels: {severity: info, status: noisy}
            exp_annotations:
              summary: Some sensors have been noisy for half a day.
              action: The status page lists them, with the evidence. A shift may be roadworks.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_notices_current', values: 1x5 0x5 1x5 0x30}
    alert_rule_test:
      - {alertname: StreamTatsiNoticesUnread, eval_time: 15m}
      - alertname: StreamTatsiNoticesUnread
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: New notices and changes to the sensor list are not reaching the daemon.
              action: The log names the cause. If their topic was deleted, give any notice again to have it made anew.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_feed_unusable', values: 0x10 1x20}
    alert_rule_test:
      - {alertname: StreamTatsiFeedUnusable, eval_time: 10m}
      - alertname: StreamTatsiFeedUnusable
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Messages arrive, but no reading in them is usable.
              action: Run stream-tatsi check, which shows how they are read.
  - interval: 1m
    input_series:
      - {series: 'up{job="stream-tatsi-poll"}', values: 1x10 0x20}
    alert_rule_test:
      - {alertname: StreamTatsiPollerDown, eval_time: 10m}
      - alertname: StreamTatsiPollerDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, job: stream-tatsi-poll}
            exp_annotations:
              summary: A poller does not answer.
              action: Read the last line of its log. What a URL serves meanwhile cannot be had later.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_poll_source_up', values: 1x10 0x20}
    alert_rule_test:
      - {alertname: StreamTatsiSourceFailing, eval_time: 10m}
      - alertname: StreamTatsiSourceFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The source is down, or serves nothing that can be used.
              action: The poller's /readyz gives the cause. It goes on trying.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_poll_stale', values: 0x10 1x20}
      - {series: 'stream_tatsi_poll_source_up', values: 1x40}
    alert_rule_test:
      - {alertname: StreamTatsiSourceStale, eval_time: 10m}
      - alertname: StreamTatsiSourceStale
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The source answers, but has had nothing new for poll.stale_after.
              action: Tell whoever publishes it. The daemon fills the gap meanwhile.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_poll_broker_reachable', values: 1x10 0x20}
    alert_rule_test:
      - {alertname: StreamTatsiPollerCannotSend, eval_time: 10m}
      - alertname: StreamTatsiPollerCannotSend
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Kafka does not take the poller's readings.
              action: The poller's /readyz gives the cause. It keeps up to 128 MiB of them, so do not restart it.
  - interval: 1m
    input_series:
      - {series: 'stream_tatsi_poll_attempts_total{result="unreadable"}', values: 0x10 0+1x20}
    alert_rule_test:
      - {alertname: StreamTatsiSourceDocumentsBad, eval_time: 10m}
      - alertname: StreamTatsiSourceDocumentsBad
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, result: unreadable}
            exp_annotations:
              summary: Several documents in the last hour were unreadable.
              action: The poller's log names them. A file that is mended is read again.
