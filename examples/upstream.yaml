# Pause while an upstream is down, and resume when it is back.
jobs:
  - name: upstream
    endpoints:
      - name: database
        url: ${SERVICE_URL:-http://127.0.0.1:8000}/database
        every: 1m
        max: 1m # failures do not stretch the interval, so a recovery is seen within a minute

      - name: sync
        url: ${SERVICE_URL:-http://127.0.0.1:8000}/sync
        method: POST
        every: 10m
        rules:
          - when: "!siblings.database.ok"
            pause: 1h # renewed at each failure
          - when: siblings.database.ok
            resume: true
