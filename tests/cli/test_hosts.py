import socket

import pytest

from hwrjax import HwrjaxError
from hwrjax.cli.read_commands import joined_hosts


def test_a_coordinator_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        refusal = pytest.raises(HwrjaxError, match=f"{address}: cannot be listened on.*free port")
        with refusal, joined_hosts(address, 2, 0):
            pass
