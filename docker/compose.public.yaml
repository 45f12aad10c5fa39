# Also serves on every interface, at port 8080. Keys travel in the clear, so put TLS in front.
# docker compose -f compose.yaml -f compose.public.yaml up
services:
  diffusum:
    environment:
      DIFFUSUM_ALLOW_OPEN: "false"
      DIFFUSUM_ALLOWED_HOSTS: ""
      DIFFUSUM_API_KEYS: ${DIFFUSUM_API_KEYS:?set DIFFUSUM_API_KEYS before serving beyond this machine}
  gateway:
    ports:
      - ${DIFFUSUM_PUBLIC_PORT:-8080}:8000
