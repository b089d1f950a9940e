-- A run that was handed to a service. It is open for as long as it holds its endpoint's lease.
-- Whoever locks both this row and the endpoint's schedule locks this one first.
CREATE TABLE delegations (
    run_id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL,
    endpoint_id uuid NOT NULL,
    token_hash bytea NOT NULL,
    started_at timestamptz NOT NULL,
    timeout_ms integer NOT NULL,
    idle_timeout_ms integer,
    answer json, -- the 202, until the run is recorded
    deadline timestamptz, -- null until the 202
    due_at timestamptz, -- when a scheduler has to look at it; null once the run is over
    ending text CHECK (ending IN ('completed', 'error', 'timeout', 'idle')), -- set once
    ended_at timestamptz,
    subscribed boolean NOT NULL DEFAULT false,
    last_seq bigint NOT NULL DEFAULT 0,
    event_count integer NOT NULL DEFAULT 0,
    event_bytes integer NOT NULL DEFAULT 0
);
CREATE INDEX delegations_due ON delegations (due_at) WHERE due_at IS NOT NULL;

CREATE TABLE run_events (
    run_id uuid NOT NULL REFERENCES delegations ON DELETE CASCADE,
    tenant_id uuid NOT NULL,
    seq bigint NOT NULL,
    event text NOT NULL,
    size integer NOT NULL,
    received_at timestamptz NOT NULL DEFAULT db_now(),
    sent_at timestamptz,
    detail text NOT NULL,
    data json NOT NULL,
    PRIMARY KEY (run_id, seq, event)
);

-- What the broker retains for us, so that pruning a run can clear it.
CREATE TABLE retained_events (
    run_id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL,
    topic text NOT NULL
);

-- The one session at the broker, which serves every tenant, and the scheduler that holds it.
CREATE TABLE broker_session (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    client_id text NOT NULL,
    holder uuid NOT NULL,
    held_until timestamptz NOT NULL,
    failing boolean NOT NULL
);
