"""What is added to viser's HTML: a layout for phones, and a watch on the connection.

The script asks for the run's id once a second. With no answer it says so, and when the id is
another, the next run has begun and it loads that.
"""

RUN = "/run"

_ADDED = """
<style>
#lost { position: fixed; z-index: 999; bottom: 0; left: 0; max-width: 30em; padding: .6em 1em;
        font: 14px system-ui, sans-serif; color: #000; background: #ffc14d }
@media (max-width: 36em) {
  #root { height: 45% !important }
  .mantine-Paper-root[style*="position: fixed"][style*="bottom: 0"] {
    width: 100% !important; height: 55%; max-height: 55% !important }
  .mantine-Paper-root div[style^="width: 20em"] { width: 100vw !important }
}
</style>
<div id="lost" role="alert" hidden></div>
<script>
setInterval(async () => {
  const lost = document.getElementById("lost");
  try {
    const answer = await fetch("<run>", { cache: "no-store", signal: AbortSignal.timeout(5000) });
    if (await answer.text() !== "<id>") location.reload();
    lost.hidden = true;
  } catch {
    lost.textContent = (document.getElementById("end") ? "The run is over."
      : "The connection to the fleet is lost. The robots may still move, and no button works.")
      + " This tab follows the next run.";
    lost.hidden = false;
  }
}, 1000);
</script>
"""


def with_additions(html: bytes, run: str) -> bytes:
    """The page for the ``run`` of this id."""
    return html + _ADDED.replace("<run>", RUN).replace("<id>", run).encode()
