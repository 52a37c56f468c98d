groups:
  - name: redoubt
    rules:
      - alert: RedoubtDegraded
        expr: max by (redoubt_namespace, redoubt) (redoubt_instance_condition{condition="Degraded"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} takes no writes, or lacks replicas, sentinels or proxies."
      - alert: RedoubtStalled
        expr: max by (redoubt_namespace, redoubt) (redoubt_instance_condition{condition="Stalled"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} cannot reach its spec. Its conditions say why."
      - alert: RedoubtFrequentElections
        expr: sum by (redoubt_namespace, redoubt) (increase(redoubt_failovers_total{kind="election"}[30m])) > 2.5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} has lost a master three times in half an hour."
      - alert: RedoubtRebalanceStuck
        expr: >-
          max by (redoubt_namespace, redoubt)
          (redoubt_rebalance_slots_to_move > 0 and changes(redoubt_rebalance_slots_to_move[10m]) == 0)
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} has slots to move, and moves none."
      - alert: RedoubtBackupFailing
        expr: max by (redoubt_namespace, redoubt) (redoubt_backup_failing) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The last backup of {{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} failed."
      - alert: RedoubtBackupOverdue
        expr: time() - max by (redoubt_namespace, redoubt) (redoubt_backup_due_timestamp_seconds) > 2 * 3600
        labels: {severity: warning}
        annotations:
          summary: "A backup of {{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} was due over two hours ago, and none is stored."
      - alert: RedoubtRetentionFailing
        expr: max by (redoubt_namespace, redoubt) (redoubt_backup_retention_failing) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Expired backups of {{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} cannot be removed, so its store fills."
      - alert: RedoubtMemoryNearlyFull
        expr: >-
          redis_memory_used_bytes{redoubt!=""} / (redis_memory_max_bytes > 0) > 0.9
          and on (redoubt_namespace, pod) redis_instance_info{maxmemory_policy="noeviction"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Pod {{ $labels.pod }} of {{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} is near maxmemory, and will refuse writes there."
      - alert: RedoubtDiskFailing
        expr: redis_aof_last_write_status{redoubt!=""} == 0 or redis_rdb_last_bgsave_status{redoubt!=""} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Pod {{ $labels.pod }} of {{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} cannot write its data to disk."
      - alert: RedoubtRejectingConnections
        expr: increase(redis_rejected_connections_total{redoubt!=""}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Pod {{ $labels.pod }} of {{ $labels.redoubt_namespace }}/{{ $labels.redoubt }} turns clients away."
      - alert: RedoubtOperatorDown
        expr: absent(redoubt_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No Redoubt operator leads, so instances in Replication mode cannot fail over."
      - alert: RedoubtOperatorFailing
        expr: sum(rate(redoubt_operator_reconciles_total{result="error"}[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The Redoubt operator's passes keep failing. Its log says why."
