ALTER TABLE channels
    ADD COLUMN updated_at timestamptz NOT NULL DEFAULT db_now(),
    ADD COLUMN last_sent_at timestamptz,
    ADD COLUMN last_failed_at timestamptz,
    ADD COLUMN last_error text, -- cleared by the next delivery
    ADD COLUMN dropped bigint NOT NULL DEFAULT 0;

-- Notifications leave one at a time for each queue, which is a channel and a recipient.
CREATE INDEX outbox_queues ON outbox (tenant_id, (payload ->> 'queue'), id) INCLUDE (available_at)
    WHERE kind = 'notification';

-- What an agent with a continuing conversation was asked, and what it answered.
CREATE TABLE conversations (
    endpoint_id uuid PRIMARY KEY REFERENCES endpoints ON DELETE CASCADE,
    tenant_id uuid NOT NULL,
    messages json NOT NULL
);
