# For `promtool test rules`. Each alert fires for the instance "bad", and not for "good", which comes close.
rule_files: [../../charts/redoubt-operator/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {values: 1x40, series: 'redoubt_instance_condition{redoubt_namespace="shop",redoubt="bad",condition="Degraded"}'}
      - {values: 0x36 1x3, series: 'redoubt_instance_condition{redoubt_namespace="shop",redoubt="good",condition="Degraded"}'}
      - {values: 1x40, series: 'redoubt_instance_condition{redoubt_namespace="shop",redoubt="bad",condition="Stalled"}'}
      - {values: 0x30 1x9, series: 'redoubt_instance_condition{redoubt_namespace="shop",redoubt="good",condition="Stalled"}'}
      - {values: 0x19 1 2 3x18, series: 'redoubt_failovers_total{redoubt_namespace="shop",redoubt="bad",kind="election"}'}
      - {values: 0x19 1 2x19, series: 'redoubt_failovers_total{redoubt_namespace="shop",redoubt="good",kind="election"}'}
      - {values: 500x40, series: 'redoubt_rebalance_slots_to_move{redoubt_namespace="shop",redoubt="bad"}'}
      - {values: 5000-100x40, series: 'redoubt_rebalance_slots_to_move{redoubt_namespace="shop",redoubt="good"}'}
      - {values: 1x40, series: 'redoubt_backup_failing{redoubt_namespace="shop",redoubt="bad"}'}
      - {values: 1x20 0x19, series: 'redoubt_backup_failing{redoubt_namespace="shop",redoubt="good"}'}
      - {values: 1x40, series: 'redoubt_backup_retention_failing{redoubt_namespace="shop",redoubt="bad"}'}
      - {values: 1x20 0x16 1x2, series: 'redoubt_backup_retention_failing{redoubt_namespace="shop",redoubt="good"}'}
      - {values: 0x125, series: 'redoubt_backup_due_timestamp_seconds{redoubt_namespace="shop",redoubt="bad"}'}
      - {values: 600x125, series: 'redoubt_backup_due_timestamp_seconds{redoubt_namespace="shop",redoubt="good"}'}
      - {values: 95x40, series: 'redis_memory_used_bytes{redoubt_namespace="shop",redoubt="bad",pod="bad-0"}'}
      - {values: 95x40, series: 'redis_memory_used_bytes{redoubt_namespace="shop",redoubt="good",pod="good-0"}'}
      - {values: 100x40, series: 'redis_memory_max_bytes{redoubt_namespace="shop",redoubt="bad",pod="bad-0"}'}
      - {values: 100x40, series: 'redis_memory_max_bytes{redoubt_namespace="shop",redoubt="good",pod="good-0"}'}
      - {values: 1x40, series: 'redis_instance_info{redoubt_namespace="shop",redoubt="bad",pod="bad-0",maxmemory_policy="noeviction"}'}
      - {values: 1x40, series: 'redis_instance_info{redoubt_namespace="shop",redoubt="good",pod="good-0",maxmemory_policy="allkeys-lru"}'}
      - {values: 0x40, series: 'redis_aof_last_write_status{redoubt_namespace="shop",redoubt="bad",pod="bad-0"}'}
      - {values: 1x40, series: 'redis_aof_last_write_status{redoubt_namespace="shop",redoubt="good",pod="good-0"}'}
      - {values: 0+1x40, series: 'redis_rejected_connections_total{redoubt_namespace="shop",redoubt="bad",pod="bad-0"}'}
      - {values: 7x40, series: 'redis_rejected_connections_total{redoubt_namespace="shop",redoubt="good",pod="good-0"}'}
      - {values: 1x20 0x19, series: 'redoubt_operator_leader{pod="a"}'}
      - {values: 0x15 0+30x24, series: 'redoubt_operator_reconciles_total{result="error"}'}
    alert_rule_test:
      - alertname: RedoubtDegraded
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, redoubt_namespace: shop, redoubt: bad}
            exp_annotations: {summary: "shop/bad takes no writes, or lacks replicas, sentinels or proxies."}
      - alertname: RedoubtStalled
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, redoubt_namespace: shop, redoubt: bad}
            exp_annotations: {summary: "shop/bad cannot reach its spec. Its conditions say why."}
      - alertname: RedoubtFrequentElections
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, redoubt_namespace: shop, redoubt: bad}
            exp_annotations: {summary: "shop/bad has lost a master three times in half an hour."}
      - alertname: RedoubtRebalanceStuck
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, redoubt_namespace: shop, redoubt: bad}
            exp_annotations: {summary: "shop/bad has slots to move, and moves none."}
      - alertname: RedoubtBackupFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, redoubt_namespace: shop, redoubt: bad}
            exp_annotations: {summary: "The last backup of shop/bad failed."}
      - alertname: RedoubtBackupOverdue
        eval_time: 125m
        exp_alerts:
          - exp_labels: {severity: warning, redoubt_namespace: shop, redoubt: bad}
            exp_annotations: {summary: "A backup of shop/bad was due over two hours ago, and none is stored."}
      - alertname: RedoubtRetentionFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, redoubt_namespace: shop, redoubt: bad}
            exp_annotations: {summary: "Expired backups of shop/bad cannot be removed, so its store fills."}
      - alertname: RedoubtMemoryNearlyFull
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, redoubt_namespace: shop, redoubt: bad, pod: bad-0}
            exp_annotations: {summary: "Pod bad-0 of shop/bad is near maxmemory, and will refuse writes there."}
      - alertname: RedoubtDiskFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, redoubt_namespace: shop, redoubt: bad, pod: bad-0}
            exp_annotations: {summary: "Pod bad-0 of shop/bad cannot write its data to disk."}
      - alertname: RedoubtRejectingConnections
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, redoubt_namespace: shop, redoubt: bad, pod: bad-0}
            exp_annotations: {summary: "Pod bad-0 of shop/bad turns clients away."}
      - {alertname: RedoubtOperatorDown, eval_time: 20m}
      - alertname: RedoubtOperatorDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No Redoubt operator leads, so instances in Replication mode cannot fail over."}
      - {alertname: RedoubtOperatorFailing, eval_time: 20m}
      - alertname: RedoubtOperatorFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The Redoubt operator's passes keep failing. Its log says why."}
