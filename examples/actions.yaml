# One endpoint for each kind of action. Add the channel "team" first, with `pacewise channels add`.
jobs:
  - name: office
    description: Reminders and housekeeping
    endpoints:
      - name: stand-up reminder
        cron: "50 9 * * 1-5"
        timezone: America/New_York
        action:
          type: message
          channel: team
          template: "{{ date }}: stand-up in {{ room }} in ten minutes."
          data: { room: the kitchen }

      - name: weekly summary # needs PACEWISE_MODEL
        cron: "0 16 * * 5"
        timeout: 5m
        action:
          type: agent
          prompt: Summarise this job's latest responses in three sentences.
          tools: [get_latest_responses]
          output: { channel: team, file: "summaries/{{ date }}.md" }

      - name: disk space # needs an admin key, and a scheduler with shell commands enabled
        every: 1h
        enabled: false
        action: { type: shell, command: df -h }
        notify:
          - { channel: team, on: failure, after: 2 }

      - name: trim history
        at: "03:00"
        action:
          type: handler
          name: cleanup
          args: { days: 14 }
