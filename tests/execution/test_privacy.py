"""Other users of the machine can reach a local cluster's ports, and must get nothing there."""

import re
import ssl
import urllib.error
import urllib.parse
import urllib.request
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from distributed import Client, Security
from support import campaign

from lenssim.campaign.plan import Plan
from lenssim.execution.clusters import local
from lenssim.execution.clusters.choice import cluster_for
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.clusters.tls import Credentials


def page(url):
    try:
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=20).read().decode()
    except urllib.error.HTTPError as error:
        return error.code


@pytest.mark.slow
def test_a_local_cluster_needs_its_key_and_its_dashboard_the_printed_link(monkeypatch):
    notes = []
    monkeypatch.setattr(local.log, "info", lambda text, *values: notes.append(text % values))
    with cluster_for(Plan(campaign()), None, Profile(workers=1)) as start, start(1) as pool:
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


def test_a_node_whose_clock_is_behind_accepts_the_certificate():
    certificate = x509.load_pem_x509_certificate(Credentials.new().certificate.encode())
    assert certificate.not_valid_before_utc < datetime.now(UTC) - timedelta(hours=1)


@pytest.mark.slow
def test_no_member_of_a_cluster_minds_a_peer_that_hangs_up():
    """With OpenSSL 3.5 and later, one that does loses its other connections too."""

    def tolerant(dask_worker):
        contexts = dask_worker.connection_args["ssl_context"], dask_worker.listener.server_args["ssl_options"]
        return all(context.options & ssl.OP_IGNORE_UNEXPECTED_EOF for context in contexts)

    with cluster_for(Plan(campaign()), None, Profile(workers=1)) as start, start(1) as pool:
        pool.tend()
        assert list(pool.client.run(tolerant).values()) == [True]
        assert tolerant(pool.client.cluster.scheduler)
