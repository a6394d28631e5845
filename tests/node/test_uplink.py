import asyncio

from sncpeer.node.uplink import Uplink


def test_a_quarter_of_the_links_send_at_once_in_the_order_of_asking():
    async def main():
        uplink, sending, most, order = Uplink(range(16)), set(), 0, []

        async def send(link):
            nonlocal most
            async with uplink.turn():
                sending.add(link)
                order.append(link)
                most = max(most, len(sending))
                await asyncio.sleep(0)
                sending.remove(link)

        await asyncio.gather(*map(send, range(16)))
        assert (most, order, uplink.share) == (4, list(range(16)), 0.25)

    asyncio.run(main())


def test_a_link_that_closes_while_it_waits_or_as_its_turn_comes_loses_no_turn():
    async def main():
        uplink, both = Uplink(range(3)), asyncio.Barrier(2)

        async def send():
            async with uplink.turn():
                await both.wait()

        async with uplink.turn():
            async with uplink.turn():
                early, late, *others = [asyncio.create_task(send()) for _ in range(4)]
                await asyncio.sleep(0)
                early.cancel()
            late.cancel()
        await asyncio.wait_for(asyncio.gather(*others), 30)
        assert early.cancelled() and late.cancelled()

    asyncio.run(main())
