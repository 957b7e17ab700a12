groups:
  - name: stream-tatsi
    rules:
      - alert: StreamTatsiDown
        expr: up{job="stream-tatsi"} == 0 or absent(up{job="stream-tatsi"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A daemon does not answer.
          action: Read the last line of its log, which names the cause. A standby takes over by itself.

      - alert: StreamTatsiBrokerUnreachable
        expr: stream_tatsi_broker_reachable == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The daemon cannot reach Kafka.
          action: Check the brokers and the network. The daemon resumes by itself.

      # Worked out when it is scraped, so it goes on rising when the polling loop has frozen.
      - alert: StreamTatsiNotPublishing
        expr: stream_tatsi_publish_age_seconds > ignoring (shard) group_left () (3 * stream_tatsi_slot_seconds + 300)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No slot has been published for three slots and five minutes.
          action: Read /readyz, which says why. If it is ready, check that readings arrive and that their times move.

      - alert: StreamTatsiShardUnheld
        expr: sum by (job, measure) (stream_tatsi_shards_held) < max by (job, measure) (stream_tatsi_shards_in_group)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Some shard is held by no member.
          action: Read each member's /readyz and log. They reconnect by themselves, so look for a cause in Kafka.

      - alert: StreamTatsiInputLost
        expr: increase(stream_tatsi_lost_messages_total[1h]) > 0 or increase(stream_tatsi_input_resets_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Retention removed input before it was read, or the input topic was recreated.
          action: The log gives the offsets. Raise the topic's retention, and send the missing readings again.

      - alert: StreamTatsiStateTopicUnused
        expr: stream_tatsi_state_topic_in_use < stream_tatsi_state_topic_wanted
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Checkpoints are not reaching Kafka, so a takeover would have to reread the input.
          action: The log names the cause, most often missing rights or a lost broker.

      - alert: StreamTatsiNoticesUnread
        expr: stream_tatsi_notices_current == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: New notices and changes to the sensor list are not reaching the daemon.
          action: The log names the cause. If their topic was deleted, give any notice again to have it made anew.

      - alert: StreamTatsiReadingsLate
        expr: stream_tatsi_late_ratio > 0.1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of readings come after their slot has closed, so they are first published as estimates.
          action: Run stream-tatsi check, which says what time.grace the feed calls for.

      - alert: StreamTatsiClocksWrong
        expr: stream_tatsi_wrong_clock_sensors > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Some sensors' times are far from the others'.
          action: The status page lists them. Set their clocks; the other sensors are not harmed meanwhile.

      # In time as well as in messages, because a few thousand arrays can hold a month.
      - alert: StreamTatsiLagging
        expr: >
          sum without (partition) (min_over_time(stream_tatsi_consumer_lag[10m])) > 10000
          or max without (partition) (min_over_time(stream_tatsi_input_age_seconds[10m])) > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The daemon has been behind its input for a quarter of an hour.
          action: If the lag is not falling, send readings in arrays, add CPU, or shard by partition.

      - alert: StreamTatsiFeedSilent
        expr: stream_tatsi_feed_silence_seconds > 900
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No sensor has reported for 15 minutes, so every value is an estimate.
          action: Check the producer. Estimates stop after time.max_silence.

      - alert: StreamTatsiModelStale
        expr: stream_tatsi_model_age_seconds > 12 * 3600 and stream_tatsi_feed_silence_seconds < 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The model has not been refitted for 12 hours.
          action: Look in the log for failed or overrunning refits. Add memory or CPU.

      - alert: StreamTatsiWorseThanBaseline
        expr: >
          stream_tatsi_live_rmse{estimator="stream_tatsi"}
          > ignoring (estimator) 1.05 * stream_tatsi_live_rmse{estimator="last_value"}
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: Estimates are worse than repeating the last value.
          action: Check input.unit and time.timezone, then run stream-tatsi evaluate on recent history.

      - alert: StreamTatsiForecastsWorseThanBaseline
        expr: >
          stream_tatsi_forecast_rmse{estimator="stream_tatsi"}
          > ignoring (estimator) 1.05 * stream_tatsi_forecast_rmse{estimator="last_value"}
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: Forecasts {{ $labels.ahead }} ahead are worse than repeating the last value.
          action: Check time.timezone, then run stream-tatsi evaluate --ahead on recent history.

      - alert: StreamTatsiRejectionsRising
        expr: >
          sum without (outcome) (rate(stream_tatsi_readings_total{outcome!~"accepted|late|no_reading"}[15m]))
          / sum without (outcome) (rate(stream_tatsi_readings_total[15m])) > 0.02
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 2% of readings are rejected.
          action: Run stream-tatsi check, and read the reasons on the dead-letter topic.

      - alert: StreamTatsiCheckpointOld
        expr: stream_tatsi_checkpoint_age_seconds > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Nothing has been checkpointed for 15 minutes.
          action: Free space in the state directory, and check rights to the state topic.

      - alert: StreamTatsiCheckpointsFailing
        expr: increase(stream_tatsi_checkpoint_failures_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: Checkpoints cannot be written to one of their stores.
          action: The log names the store and the cause, most often a full disk.

      - alert: StreamTatsiSensorsMisplaced
        expr: stream_tatsi_misplaced_sensors > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some sensors report on several partitions and get conflicting estimates.
          action: Key messages by sensor or district. The log gives an example id.

      - alert: StreamTatsiSensorsFaulty
        expr: stream_tatsi_status_sensors{status=~"stuck|noisy|shifted|lane missing|inconsistent"} > 0
        for: 12h
        labels: {severity: info}
        annotations:
          summary: Some sensors have been {{ $labels.status }} for half a day.
          action: The status page lists them, with the evidence. A shift may be roadworks.

      - alert: StreamTatsiFeedUnusable
        expr: stream_tatsi_feed_unusable == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Messages arrive, but no reading in them is usable.
          action: Run stream-tatsi check, which shows how they are read.

      - alert: StreamTatsiPollerDown
        expr: up{job="stream-tatsi-poll"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A poller does not answer.
          action: Read the last line of its log. What a URL serves meanwhile cannot be had later.

      - alert: StreamTatsiSourceFailing
        expr: stream_tatsi_poll_source_up == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The source is down, or serves nothing that can be used.
          action: The poller's /readyz gives the cause. It goes on trying.

      - alert: StreamTatsiSourceStale
        expr: stream_tatsi_poll_stale == 1 and stream_tatsi_poll_source_up == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The source answers, but has had nothing new for poll.stale_after.
          action: Tell whoever publishes it. The daemon fills the gap meanwhile.

      - alert: StreamTatsiPollerCannotSend
        expr: stream_tatsi_poll_broker_reachable == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Kafka does not take the poller's readings.
          action: The poller's /readyz gives the cause. It keeps up to 128 MiB of them, so do not restart it.

      - alert: StreamTatsiSourceDocumentsBad
        expr: increase(stream_tatsi_poll_attempts_total{result=~"cut_short|unreadable"}[1h]) > 3
        labels: {severity: warning}
        annotations:
          summary: Several documents in the last hour were {{ $labels.result }}.
          action: The poller's log names them. A file that is mended is read again.
