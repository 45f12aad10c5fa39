# Watches every host whose node exporter Prometheus scrapes. Edits apply without a restart.
#   DIFFUSUM_ALERTMANAGER_URLS=http://localhost:9093 diffusum serve --config diffusum.yaml

sources:
  - prometheus:
      url: http://localhost:9090
      by: [instance]    # a stream for each host
      step: 1m
      since: 7d         # history to learn from first
      down_after: 1m    # a restart of Prometheus pages nobody
      queries:          # each is a feature; cpu, memory and disk_used are shares, from 0 to 1
        cpu: 1 - avg by (instance, job) (rate(node_cpu_seconds_total{mode="idle"}[2m]))
        memory: 1 - node_memory_MemAvailable_bytes / node_memory_MemTotal_bytes
        # For each processor.
        load: node_load1 / on (instance, job) count by (instance, job) (node_cpu_seconds_total{mode="idle"})
        # Of the fullest disk that can be written to.
        disk_used: >-
          max by (instance, job) (1 - node_filesystem_avail_bytes{fstype!~"tmpfs|ramfs"}
          / (node_filesystem_size_bytes > 0) and node_filesystem_readonly == 0)
        # Seconds for a read or a write. A nearly idle disk counts as doing 10 a second.
        disk_latency: >-
          sum by (instance, job) (rate(node_disk_read_time_seconds_total[2m]) + rate(node_disk_write_time_seconds_total[2m]))
          / clamp_min(sum by (instance, job) (rate(node_disk_reads_completed_total[2m]) + rate(node_disk_writes_completed_total[2m])), 10)
        # In any job that has node exporters, whatever its name.
        up: up and on (job) last_over_time(node_boot_time_seconds[1h])

# A stream belongs to the first watch that matches it, so put narrower ones above this.
watches:
  - name: hosts
    pages_per_week: 3   # every alarm is recorded, and only the strongest are critical
    # labels: {team: ops}
    features:           # `min` and `max` alarm whatever is normal; the other keys hold an alarm back
      cpu: {direction: up, min_change: 0.2, for: 2m}
      memory: {direction: up, min_change: 0.15, for: 2m}
      load: {direction: up, min_change: 2, for: 2m}    # so high that `cpu` can't show it
      disk_used: {direction: up, min_change: 0.1, max: 0.95}
      "*latency*": {direction: up, min_change: 100%, for: 2m}
      up: {direction: down, min: 1, for: 1m}
