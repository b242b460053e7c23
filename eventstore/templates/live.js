// Keeps the overview current. Every page works without this.
async function refresh() {
  const stale = document.getElementById("stale");
  try {
    if (document.hidden || !document.getElementById("follow").checked) return;
    const response = await fetch(location.href, { signal: AbortSignal.timeout(15000) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const [old, fresh] = [document, page].map((one) => one.getElementById("live"));
    if (!fresh) throw new Error(`status ${response.status}`);
    stale.textContent = "";
    // Somebody may be about to copy an error.
    if (!getSelection().isCollapsed) return;
    const links = (root) => [...root.querySelectorAll("a")].filter((link) => link.getAttribute("href") === document.activeElement.getAttribute("href"));
    const focused = links(old).indexOf(document.activeElement);
    const next = links(fresh)[focused];
    old.replaceWith(fresh);
    next?.focus({ preventScroll: true });
    document.title = page.title;
  } catch (error) {
    document.getElementById("live").classList.add("stale");
    document.querySelector("#live h1").textContent = document.title = "No answer from the store";
    stale.textContent = `What is shown is out of date: ${error.message}.`;
  } finally {
    setTimeout(refresh, 2000);
  }
}

if (document.getElementById("live")) setTimeout(refresh, 1000);
