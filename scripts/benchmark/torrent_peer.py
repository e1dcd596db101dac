"""One libtorrent peer: `torrent_peer.py JOB`, where JOB is JSON.

It prints a line when it is loaded, waits for one, downloads, and prints another. It seeds until its
input ends, then prints the processor time used since the start. It runs under whichever Python has
libtorrent, and so imports nothing of ours.
"""

import json
import os
import select
import sys
import time
from typing import Any

import libtorrent as lt

# Nothing may leave loopback.
CONFINED = {
    "enable_dht": False,
    "dht_bootstrap_nodes": "",
    "enable_lsd": False,
    "enable_natpmp": False,
    "enable_upnp": False,
    "enable_ip_notifier": False,
    "webtorrent_stun_server": "",
}
# For a small, trusted swarm on a fast network: plain TCP, no choking, no pauses.
FAST = {
    "enable_incoming_utp": False,
    "enable_outgoing_utp": False,
    "in_enc_policy": int(lt.enc_policy.disabled),
    "out_enc_policy": int(lt.enc_policy.disabled),
    "unchoke_slots_limit": -1,
    "allow_multiple_connections_per_ip": True,
    "connection_speed": 500,
    "listen_queue_size": 128,
    "max_failcount": 100,
    "min_reconnect_time": 0,
    "tick_interval": 50,
    "aio_threads": 2,
    "send_buffer_low_watermark": 1 << 20,
    "send_buffer_watermark": 4 << 20,
}
# How often to dial again the peers that are not connected yet.
REDIAL_SECONDS = 0.02


def dial_missing(torrent: "lt.torrent_handle", addresses: list[tuple[str, int]]) -> bool:
    """Dials each of `addresses` that has no link yet, and says whether there was any."""
    peers = torrent.get_peer_info()
    linked = {peer.ip[0] for peer in peers if not peer.flags & (peer.connecting | peer.handshake)}
    missing = [address for address in addresses if address[0] not in linked]
    for address in missing:
        torrent.connect_peer(address)
    return bool(missing)


def download(session: "lt.session", params: "lt.add_torrent_params", job: dict[str, Any]) -> None:
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    session.set_alert_fd(wake)
    torrent = session.add_torrent(params)
    earlier = [(host, port) for host, port in job["dial"]]
    is_dialing = True
    while True:
        is_dialing = is_dialing and dial_missing(torrent, earlier)
        for alert in session.pop_alerts():
            if isinstance(alert, lt.torrent_finished_alert):
                return
            if alert.category() & lt.alert_category.error:
                print(f"libtorrent: {alert.message()}", file=sys.stderr)
        ready, _, _ = select.select([woken, 0], [], [], REDIAL_SECONDS if is_dialing else None)
        if 0 in ready:
            sys.exit(1)
        if ready:
            os.read(woken, 4096)


def main() -> None:
    job = json.loads(sys.argv[1])
    host, port = job["listen"]
    settings = FAST | job["settings"] | CONFINED
    settings |= {"listen_interfaces": f"{host}:{port}", "outgoing_interfaces": host}
    settings["alert_mask"] = lt.alert_category.status | lt.alert_category.error
    # The STUN server is a setting only in builds that can use one.
    if "webtorrent_stun_server" not in lt.default_settings():
        del settings["webtorrent_stun_server"]
    params = lt.load_torrent_file(job["torrent"])
    params.save_path = job["directory"]
    params.url_seeds = [job["url"]]
    params.flags &= ~(lt.torrent_flags.auto_managed | lt.torrent_flags.paused)

    os.write(1, b"loaded\n")
    if not sys.stdin.readline():
        return
    before = time.process_time()
    session = lt.session(settings)
    download(session, params, job)
    os.write(1, b"done\n")
    sys.stdin.read()
    print(time.process_time() - before, flush=True)


if __name__ == "__main__":
    main()
