"""Other users of the machine can reach a local cluster's ports, and must get nothing there."""

import re
import urllib.error
import urllib.parse
import urllib.request

import pytest
from distributed import Client, Security
from support import campaign

from lenssim.campaign.plan import Plan
from lenssim.execution.clusters import local
from lenssim.execution.clusters.profile import Profile


def page(url):
    try:
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=20).read().decode()
    except urllib.error.HTTPError as error:
        return error.code


@pytest.mark.slow
def test_a_local_cluster_needs_its_key_and_its_dashboard_the_printed_link(monkeypatch):
    notes = []
    monkeypatch.setattr(local.log, "info", lambda text, *values: notes.append(text % values))
    with local.local_pool(Plan(campaign()), Profile(workers=1), 1) as pool:
        pool.tend()
        ((address, worker),) = pool.client.scheduler_info()["workers"].items()
        scheduler = pool.client.scheduler.address
        assert all(each.startswith("tls://127.0.0.1:") for each in (scheduler, address, worker["nanny"]))
        for stranger, security in ((scheduler.replace("tls", "tcp"), None), (scheduler, Security.temporary())):
            with pytest.raises(OSError, match=r"Timed out|closed|certificate"):
                Client(stranger, security=security, timeout=1, set_as_default=False)
        link, host = re.search(r"Dashboard: ((http://127.0.0.1:\d+)/\w+/status)", notes[-1]).groups()
        script = re.search(r'src="([^"]*static/js/[^"]+)"', page(link))[1]
        assert "Bokeh" in page(urllib.parse.urljoin(link, script))
        for path in ("/", "/status", "/sitemap.json", "/info/main/logs.html", "/json/identity.json", "/health"):
            assert page(host + path) == 404, path
        assert page(f"http://127.0.0.1:{worker['services']['dashboard']}/health") == 404
