# The service's alarms and Prometheus's rules both arrive here. To be paged, fill in the receiver.
route:
  receiver: phone
  group_by: [alertname, stream]
  group_wait: 5s

receivers:
  - name: phone
    # telegram_configs: [{bot_token: "YOUR-BOT-TOKEN", chat_id: 123456}]
