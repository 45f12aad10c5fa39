# docker compose -f compose.yaml -f compose.cuda.yaml up
services:
  diffusum:
    image: diffusum:local-cuda
    build:
      args:
        TORCH_INDEX: ""
    environment:
      DIFFUSUM_DEVICE: cuda
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: 1, capabilities: [gpu]}
