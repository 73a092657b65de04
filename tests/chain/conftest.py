import pytest

from te_chain.chain import Chain
from tests.chain.probe import deploy, funded
from tests.chain.proxy import run_proxy


@pytest.fixture
def net(anvil):
    with run_proxy(anvil) as proxy:
        proxy.direct = Chain.connect(anvil)
        proxy.keys = funded(proxy.direct, 3)
        proxy.key = proxy.keys[0]
        proxy.probe = deploy(proxy.direct, proxy.keys[1])
        yield proxy
