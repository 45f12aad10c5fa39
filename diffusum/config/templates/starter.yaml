# What to watch, and what is worth a page. Check it with `diffusum check diffusum.yaml`,
# and serve it with `diffusum serve --config diffusum.yaml`. Edits apply without a restart.

# Where the service fetches rows itself. Rows that you send to it need no source.
sources:
  # - prometheus:
  #     url: http://localhost:9090
  #     by: [instance]                  # a stream for each
  #     since: 7d                       # history to learn from first
  #     queries: {load: node_load1}     # each is a feature
  # - mqtt: {url: "mqtt://localhost:1883", topics: ["plant/#"]}

# A stream belongs to the first watch that matches it.
watches:
  # - name: web
  #   streams: "web-*"                  # a glob on the id; or by labels, as in  match: {job: web}
  #   silent_after: 5m
  #   labels: {team: web}               # for Alertmanager to route by
  #   features:
  #     "latency*": {direction: up, min_change: 10%, for: 5m}
  #     disk_used: {max: 0.95}          # an alarm whatever is normal
  - name: everything
    pages_per_week: 3                   # every alarm is recorded, and only the strongest are critical
