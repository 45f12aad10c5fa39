# Watches the devices that publish to an MQTT broker. Edits apply without a restart.
#   diffusum serve --config diffusum.yaml

sources:
  - mqtt:
      url: mqtt://localhost:1883    # mqtts:// for TLS
      topics: ["plant/#"]           # a topic is a stream, and each field of its JSON a feature
      down_after: 1m                # a restart of the broker pages nobody
      # gather: true                # if each sensor has a topic of its own, as in plant/pump-1/flow
      # username: diffusum
      # password: ${MQTT_PASSWORD}  # from the environment

# A stream belongs to the first watch that matches it. The topic plant/pump-1 is the stream plant.pump-1.
watches:
  - name: plant
    pages_per_week: 3               # every alarm is recorded, and only the strongest are critical
    silent_after: 1h
    # timezone: Europe/Berlin       # whose clocks the shifts follow
    # labels: {team: maintenance}
    features:
      # temperature: {max: 90}      # an alarm whatever is normal
      # energy: {kind: counter}
      "[Uu]ptime*": {ignore: true}
      "*": {min_change: 2%}         # a smaller change is no alarm, however steady the sensor
