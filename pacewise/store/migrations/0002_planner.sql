-- What the planner remembers of an endpoint. `plan` holds it all; the columns before it are derived from it.
-- Whoever writes `plan` holds the job's advisory lock. The lease is the model's, and stands apart from that.
CREATE TABLE plans (
    endpoint_id uuid PRIMARY KEY REFERENCES endpoints ON DELETE CASCADE,
    tenant_id uuid NOT NULL,
    job_id uuid NOT NULL,
    listens text[] NOT NULL, -- the siblings that its rules read; '' stands for all
    described boolean NOT NULL,
    ask_at timestamptz,
    plan json NOT NULL,
    lease_id uuid,
    lease_until timestamptz
) WITH (fillfactor = 70, autovacuum_vacuum_scale_factor = 0.05);
CREATE INDEX plans_listening ON plans (job_id) WHERE listens <> '{}';
CREATE INDEX plans_described ON plans (job_id) WHERE described;
CREATE INDEX plans_asking ON plans (ask_at) WHERE ask_at IS NOT NULL;

-- No foreign key to the endpoint: deleting one does not give its tokens back.
CREATE TABLE token_usage (
    tenant_id uuid NOT NULL REFERENCES tenants,
    day date NOT NULL,
    endpoint_id uuid NOT NULL,
    spender text NOT NULL,
    tokens bigint NOT NULL,
    PRIMARY KEY (tenant_id, day, endpoint_id, spender)
);

-- The settings of the planner that started last, for the API to show. It serves every tenant.
CREATE TABLE planner_setup (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    model text,
    tenant_tokens bigint NOT NULL,
    endpoint_tokens bigint NOT NULL
);
