# Alert rules for Prometheus; docs/operating.md explains them. They expect one scrape job for each cluster, whose name
# starts with "mcas". A critical alert means that some data is not served, or is damaged.
groups:
  - name: mcas-server
    rules:
      - alert: MCASServerDown
        expr: up{job=~"mcas.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Start the server. Its log says why it stopped.
      - alert: MCASServerNotReady
        expr: mcas_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been starting or stopping for 15 minutes"
          description: It may be recovering large pools, or waiting for its disk. See its log.
      - alert: MCASShardStuck
        expr: mcas_shard_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Shard {{ $labels.shard }} of {{ $labels.instance }} does not answer
          description: Its thread waits for the disk, or gets no CPU. Check both.
      - alert: MCASPluginsCrash
        expr: increase(mcas_ado_host_crashes_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A plugin host has crashed on {{ $labels.instance }}
          description: The server's log has the cause.

  - name: mcas-pools
    rules:
      - alert: MCASPoolFaulted
        expr: mcas_pool_faulted == 1
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} on {{ $labels.instance }} is damaged, or takes no writes
          description: Run `mcas pool list` for the cause, and see docs/recovery.md.
      - alert: MCASPoolNearlyFull
        expr: mcas_pool_used_bytes / mcas_pool_size_bytes > 0.9 and mcas_pool_evicts == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} on {{ $labels.instance }} is {{ $value | humanizePercentage }} full
          description: Erase keys, or run `mcas pool grow`.
      - alert: MCASValuesDamaged
        expr: mcas_pool_damaged_values > 0
        for: 5m # A replicated pool mends its values sooner.
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} on {{ $labels.instance }} has {{ $value }} damaged values
          description: Run `mcas pool scrub` to name them. Write them again, or restore them as docs/recovery.md says.
      - alert: MCASDamageFound
        expr: increase(mcas_damaged_values_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Values have failed their checksums on {{ $labels.instance }}
          description: Even if they were mended, check the disk and the memory. `mcas pool scrub` looks for more.
      - alert: MCASScrubOverdue
        # The time is 0 until a scrub has ended, so the pool and the server must both be that old.
        expr: >-
          time() - mcas_pool_last_scrub_timestamp_seconds > 14 * 86400
          and mcas_pool_last_scrub_timestamp_seconds offset 14d
          and on (job, instance) time() - process_start_time_seconds > 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} on {{ $labels.instance }} has not been scrubbed for 14 days
          description: Run `mcas pool scrub`, or raise the rate of the background scrub.

  # Every node reports on the whole cluster. These rules join the reports, so that one trouble is one alert.
  - name: mcas-cluster
    rules:
      - alert: MCASNodeFailed
        expr: max by (job) (mcas_cluster_nodes{state="failed"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} nodes of {{ $labels.job }} have failed"
          description: Run `mcas cluster status` to see which.
      - alert: MCASFailover
        expr: sum by (job) (increase(mcas_failovers_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Backups in {{ $labels.job }} have taken over from a primary that went silent
          description: Run `mcas cluster status`, and read that node's log.
      - alert: MCASPoolUnavailable
        expr: min by (job, pool) (mcas_pool_copies) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A partition of pool {{ $labels.pool }} is not served
          description: Run `mcas cluster status`. If its nodes cannot come back, see `mcas cluster recover` in docs/recovery.md.
      - alert: MCASPoolRefusesWrites
        expr: min by (job, pool) (mcas_pool_copies < mcas_pool_min_replicas) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} has {{ $value }} copies, which is below its min_replicas
          description: Run `mcas cluster status`, and start the missing nodes.
      - alert: MCASPoolDegraded
        expr: min by (job, pool) (mcas_pool_copies < mcas_pool_replicas) > 0
        for: 10m # A node that restarts has caught up by then.
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} has only {{ $value }} copies
          description: Run `mcas cluster status`, and start or replace the missing nodes.

  - name: mcas-node
    rules:
      - alert: MCASEtcdDown
        expr: mcas_etcd_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach etcd, so nothing can fail over"
          description: The node's log has the cause. If etcd has lost its data, see `mcas cluster recover` in docs/recovery.md.
      - alert: MCASEtcdErrors
        expr: increase(mcas_etcd_errors_total[5m]) > 0 and mcas_etcd_up == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Requests from {{ $labels.instance }} to etcd keep failing
          description: Check etcd's members and the network. The node's log has the errors.
      - alert: MCASCopyNeedsAttention
        expr: mcas_copies{state=~"waiting|diverged|damaged|orphaned"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} copies that are {{ $labels.state }}"
          description: Run `mcas cluster status`, and see `mcas cluster recover` in docs/recovery.md.
