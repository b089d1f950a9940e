"""The agent's end of Chronos, for tests."""

import json
from datetime import timedelta

import jwt

FIRE = "/api/cron/fire"


class Agent:
    def __init__(self, stack, receiver, name, key):
        self.stack, self.receiver, self.name, self.key = stack, receiver, name, key
        self.api = stack.client(key)

    @classmethod
    async def make(cls, stack, receiver, name="one"):
        return cls(stack, receiver, name, (await stack.post("/keys", name=name, agent=name))["key"])

    async def time(self, **span):
        return (await self.stack.now() + timedelta(**span)).isoformat()

    async def provision(self, fire_at, job_id="job", **more):
        body = {"job_id": job_id, "fire_at": fire_at, "agent_callback_url": self.receiver.url + "/"}
        return await self.api.post(
            "/agent-cron/provision", json=body | {"dedup_key": f"{job_id}:{fire_at}"} | more
        )

    async def arm(self, fire_at, job_id="job", **more):
        """The arm's endpoint."""
        reply = await self.provision(fire_at, job_id, **more)
        assert reply.status_code == 200, reply.text
        return await self.stack.show({"id": reply.json()["schedule_id"]})

    async def cancel(self, job_id="job"):
        reply = await self.api.post("/agent-cron/cancel", json={"job_id": job_id})
        assert (reply.status_code, reply.json()) == (200, {"ok": True})

    async def armed(self):
        listed = (await self.api.get("/agent-cron/list")).json()
        return {arm["job_id"]: arm["fire_at"] for arm in listed["armed"]}

    def fires(self):
        return [json.loads(call.body)["fire_at"] for call in self.receiver.to(FIRE)]

    def token(self):
        return self.receiver.calls[-1].headers["Authorization"].removeprefix("Bearer ")

    async def keys(self):
        reply = await self.stack.client().get(f"{self.stack.url}/.well-known/jwks.json")
        return {key["kid"]: key for key in reply.json()["keys"]}

    async def claims(self):
        """Of the latest fire, verified but for its times: the tests' clock is not this machine's."""
        key = (await self.keys())[jwt.get_unverified_header(self.token())["kid"]]
        return jwt.decode(
            self.token(),
            jwt.PyJWK(key),
            ["ES256"],
            audience=f"agent:{self.name}",
            issuer=self.stack.url,
            options={"verify_iat": False, "verify_nbf": False, "verify_exp": False},
        )
