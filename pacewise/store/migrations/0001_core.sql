-- The one clock. Every process asks it, so a worker's own clock decides nothing.
CREATE FUNCTION db_now() RETURNS timestamptz LANGUAGE sql STABLE AS 'SELECT statement_timestamp()';

-- A UUIDv7: 48 bits of milliseconds over a random UUID, whose version is then changed from 4 to 7.
CREATE FUNCTION new_id() RETURNS uuid LANGUAGE sql AS $$
    SELECT encode(set_bit(set_bit(overlay(uuid_send(gen_random_uuid())
        PLACING substring(int8send((date_part('epoch', db_now()) * 1000)::bigint) FROM 3) FROM 1 FOR 6),
        52, 1), 53, 1), 'hex')::uuid
$$;

-- Encrypted with the secret key. Replacing that key finds every secret by this type.
CREATE DOMAIN sealed AS bytea;

CREATE TABLE tenants (
    id uuid PRIMARY KEY DEFAULT new_id(),
    name text NOT NULL UNIQUE,
    signing sealed NOT NULL,
    created_at timestamptz NOT NULL DEFAULT db_now()
);

CREATE TABLE api_keys (
    id uuid PRIMARY KEY DEFAULT new_id(),
    tenant_id uuid NOT NULL REFERENCES tenants,
    name text NOT NULL,
    scope text NOT NULL CHECK (scope IN ('read', 'write', 'admin', 'agent')),
    agent text CHECK ((agent IS NOT NULL) = (scope = 'agent')),
    prefix text NOT NULL,
    hash bytea NOT NULL UNIQUE,
    created_at timestamptz NOT NULL DEFAULT db_now(),
    last_used_at timestamptz
);

CREATE TABLE jobs (
    id uuid PRIMARY KEY DEFAULT new_id(),
    tenant_id uuid NOT NULL REFERENCES tenants,
    name text NOT NULL,
    description text,
    status text NOT NULL DEFAULT 'active' CHECK (status IN ('active', 'paused', 'archived')),
    created_at timestamptz NOT NULL DEFAULT db_now(),
    updated_at timestamptz NOT NULL DEFAULT db_now(),
    archived_at timestamptz
);
CREATE INDEX jobs_by_tenant ON jobs (tenant_id, name);

-- What the user set. `spec` holds it all; the columns before it are copies, for filters and the claim.
CREATE TABLE endpoints (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL REFERENCES tenants,
    job_id uuid NOT NULL REFERENCES jobs,
    name text NOT NULL,
    kind text NOT NULL,
    enabled boolean NOT NULL,
    adaptive boolean NOT NULL,
    tags text[] NOT NULL,
    spec json NOT NULL,
    sealed sealed,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    archived_at timestamptz
);
CREATE INDEX endpoints_by_tenant ON endpoints (tenant_id, name, id) INCLUDE (job_id) WHERE archived_at IS NULL;
CREATE INDEX endpoints_by_job ON endpoints (job_id, name, id) WHERE archived_at IS NULL;
CREATE INDEX endpoints_adaptive ON endpoints (job_id) WHERE adaptive;

-- What changes on every run. `pace` holds it all; wake_at to paused_until are derived from it.
-- Whoever changes an endpoint locks this row first and raises `version`.
CREATE TABLE schedules (
    endpoint_id uuid PRIMARY KEY REFERENCES endpoints ON DELETE CASCADE,
    tenant_id uuid NOT NULL,
    lane bigint NOT NULL, -- a hash of the tenant and the host that is called
    version bigint NOT NULL DEFAULT 0,
    history_bytes bigint NOT NULL DEFAULT 0, -- at least the size of the stored runs
    lease_ms integer,
    needs text, -- one of workers.abilities; null where any scheduler will do
    run_id uuid,
    claimed_at timestamptz,
    lease_until timestamptz,
    wake_at timestamptz,
    request_id uuid,
    request_at timestamptz,
    next_run_at timestamptz,
    failure_count integer NOT NULL DEFAULT 0,
    hinted_until timestamptz,
    paused_until timestamptz,
    pace json NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.05, autovacuum_vacuum_cost_delay = 1);
-- run_id and lease_until are null together. Naming one each keeps a query from using the wrong index.
CREATE INDEX schedules_due ON schedules (wake_at) WHERE run_id IS NULL AND wake_at IS NOT NULL;
CREATE INDEX schedules_due_by_lane ON schedules (lane, wake_at) WHERE lease_until IS NULL AND wake_at IS NOT NULL;
CREATE INDEX schedules_leased ON schedules (lease_until) WHERE lease_until IS NOT NULL;
CREATE INDEX schedules_requested ON schedules (tenant_id) WHERE request_id IS NOT NULL;

-- Finished runs, written once. A run under way is its endpoint's lease.
-- No foreign keys: they would cost a lookup for each run, and a run outlives `deleteAfterRun`.
CREATE TABLE runs (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL,
    endpoint_id uuid NOT NULL,
    due_at timestamptz NOT NULL,
    started_at timestamptz NOT NULL,
    finished_at timestamptz NOT NULL,
    duration_ms integer NOT NULL,
    attempt integer NOT NULL,
    collapsed integer NOT NULL,
    failure_count integer NOT NULL,
    size integer NOT NULL,
    status_code smallint,
    truncated boolean NOT NULL,
    status text NOT NULL,
    source text NOT NULL,
    error text,
    decision json NOT NULL,
    headers json,
    body json
) WITH (autovacuum_vacuum_insert_scale_factor = 0.02);
CREATE INDEX runs_by_endpoint ON runs (endpoint_id, started_at) INCLUDE (duration_ms, status, source);

CREATE TABLE analyses (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL,
    endpoint_id uuid NOT NULL REFERENCES endpoints ON DELETE CASCADE,
    analyzed_at timestamptz NOT NULL,
    author text NOT NULL,
    trigger text NOT NULL,
    tool_calls json NOT NULL,
    reasoning text NOT NULL,
    token_usage integer NOT NULL,
    duration_ms integer NOT NULL,
    warnings text[] NOT NULL
);
CREATE INDEX analyses_by_endpoint ON analyses (endpoint_id, analyzed_at);

-- What the planner has yet to look at: a finished run, or with no run an edit.
-- Writers only append, so a planner's locks never hold up a scheduler.
CREATE TABLE signals (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant_id uuid NOT NULL,
    job_id uuid NOT NULL,
    endpoint_id uuid NOT NULL,
    run_id uuid,
    created_at timestamptz NOT NULL DEFAULT db_now()
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000);

-- Side effects, written in the transaction of the run that causes them.
CREATE TABLE outbox (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant_id uuid NOT NULL,
    run_id uuid NOT NULL,
    kind text NOT NULL,
    payload json NOT NULL,
    attempts integer NOT NULL DEFAULT 0,
    error text,
    created_at timestamptz NOT NULL DEFAULT db_now(),
    available_at timestamptz NOT NULL DEFAULT db_now()
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000);
CREATE INDEX outbox_available ON outbox (kind, available_at, id);

CREATE TABLE channels (
    tenant_id uuid NOT NULL REFERENCES tenants,
    name text NOT NULL,
    service text NOT NULL,
    url sealed NOT NULL,
    created_at timestamptz NOT NULL DEFAULT db_now(),
    PRIMARY KEY (tenant_id, name)
);

-- Processes, which serve every tenant.
CREATE TABLE workers (
    id uuid PRIMARY KEY,
    kind text NOT NULL,
    seen_at timestamptz NOT NULL,
    abilities text[] NOT NULL
);
