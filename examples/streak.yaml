# Act only after three high readings in a row.
jobs:
  - name: streak
    endpoints:
      - name: errors
        url: ${SERVICE_URL:-http://127.0.0.1:8000}/errors
        every: 5m
        rules:
          - when: body.error_pct > 5
            after: 3
            every: 30s
