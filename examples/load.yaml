# Slow down as load rises. The first match wins, so the highest step comes first.
jobs:
  - name: load
    endpoints:
      - name: report
        url: ${SERVICE_URL:-http://127.0.0.1:8000}/report
        every: 1m
        rules:
          - when: body.load_pct > 90
            every: 15m
          - when: body.load_pct > 70
            every: 5m
