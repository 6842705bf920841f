// Fetches the page again and changes only what differs, so that scrolling, focus and a selection all stay.
function patch(shown, fresh) {
  if (shown.isEqualNode(fresh)) return;
  if (shown.nodeType !== Node.ELEMENT_NODE) {
    shown.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of shown.getAttributeNames()) if (!fresh.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  let next = shown.firstChild;
  for (const child of [...fresh.childNodes]) {
    const named = child.id && [...shown.children].find((each) => each.id === child.id);
    while (named && next !== named) next = remove(next);
    if (next && next.nodeName === child.nodeName && next.id === child.id) {
      patch(next, child);
      next = next.nextSibling;
    } else {
      shown.insertBefore(child, next);
    }
  }
  while (next) next = remove(next);
}

function remove(node) {
  const next = node.nextSibling;
  node.remove();
  return next;
}

async function refresh() {
  const stop = new AbortController();
  const timer = setTimeout(() => stop.abort(), 20000);
  try {
    if (!document.hidden) {
      const reply = await fetch(location.href, { signal: stop.signal });
      if (!reply.ok) throw new Error(reply.statusText);
      patch(document.body, new DOMParser().parseFromString(await reply.text(), "text/html").body);
    }
  } catch {
    document.getElementById("stale").hidden = false;
  }
  clearTimeout(timer);
  setTimeout(refresh, 5000);
}

setTimeout(refresh, 5000);
