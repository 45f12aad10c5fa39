# The service's alarms and Prometheus's rules both arrive here. To be paged, fill in the receiver `phone`.
route:
  receiver: phone
  group_by: [alertname, stream]
  # Keep each group_wait and group_interval below DIFFUSUM_ALERTMANAGER_HOLD_S (120), or a short alarm may go untold.
  group_wait: 5s
  group_interval: 90s
  routes:
    # Warnings wake nobody.
    - matchers: ['severity="warning"']
      receiver: chat
      group_by: [alertname, watch]
      group_wait: 1m
    # One page for all of a watch's streams that change together.
    - matchers: ['watch!=""']
      group_by: [watch]
      group_wait: 30s

templates: [message.tmpl]

receivers:
  - name: phone
    # telegram_configs: [{bot_token: "YOUR-BOT-TOKEN", chat_id: 123456, parse_mode: "", message: '{{ template "diffusum" . }}'}]
  - name: chat
    # slack_configs: [{api_url: "YOUR-WEBHOOK-URL", text: '{{ template "diffusum" . }}'}]
