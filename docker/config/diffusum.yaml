# yaml-language-server: $schema=../../diffusum/config/diffusum.schema.json
# What the stack watches, and what is worth a page. Every replica follows edits without a restart.
# docs/sources.md and docs/watches.md have the keys; `diffusum init node-exporter` writes a fuller example.

sources:
  # - prometheus:
  #     url: http://prometheus:9090
  #     by: [instance]
  #     since: 7d
  #     queries: {load: node_load1}

watches:
  # - name: web
  #   streams: "web-*"
  #   pages_per_week: 3
  #   labels: {team: web}
  #   features:
  #     "latency*": {direction: up, min_change: 10%, for: 5m}
