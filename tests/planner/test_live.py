"""Rules and watch in a running planner."""

from tests.planner.driving import HOT, add, analyses, answer, quiet, seconds_to_next


async def test_a_rule_holds_its_hint_while_it_matches_and_renewing_is_no_analysis(stack, receiver):
    stack.scheduler(), stack.planner()
    queue = await add(stack, receiver, "queue", rules=[HOT])
    assert "aiHintBy" not in await answer(stack, receiver, queue, {"depth": 5}, tick=True)
    for _ in range(4):
        shown = await answer(stack, receiver, queue, {"depth": 500}, tick=True)
        assert (shown["aiHintIntervalMs"], shown["aiHintBy"]) == (60_000, "rule")
    assert "aiHintBy" not in await answer(stack, receiver, queue, {"depth": 5}, tick=True)
    assert await seconds_to_next(stack, queue) > 3000
    assert [run["source"] for run in await stack.runs(queue)][2:] == ["ai-interval"] * 4
    tools = [[call["tool"] for call in each["toolCalls"]] for each in await analyses(stack, queue)]
    assert tools == [["propose_interval"], ["clear_hints"]]


async def test_watch_hints_and_removing_it_takes_the_hint_back(stack, receiver):
    stack.scheduler(), stack.planner()
    queue = await add(stack, receiver, "queue", watch={"value": "body.depth", "above": 100})
    for depth in (5, 6):
        assert (await answer(stack, receiver, queue, {"depth": depth}, tick=True))["aiHintBy"] == "watch"
    await stack.edit(queue, watch=None)
    await quiet(stack)
    assert "aiHintBy" not in await stack.show(queue)
