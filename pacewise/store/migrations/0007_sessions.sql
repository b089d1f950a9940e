-- Who is signed in to the dashboard, and the one-time links that sign someone in. Both end with their key.
CREATE TABLE sessions (
    hash bytea PRIMARY KEY,
    tenant_id uuid NOT NULL,
    key_id uuid NOT NULL REFERENCES api_keys ON DELETE CASCADE,
    kind text NOT NULL CHECK (kind IN ('session', 'link')),
    expires_at timestamptz NOT NULL
);
CREATE INDEX sessions_by_key ON sessions (key_id, kind, expires_at);
