// Opens a portal link: takes its token out of the address, and exchanges it for a cookie.

const root = location.pathname.replace(/\/$/, "");
const token = location.hash.slice(1);
history.replaceState(null, "", root);

/**
 * @param {"opening" | "no-answer" | "no-cookie"} state
 * @returns {void}
 */
function show(state) {
  for (const part of document.querySelectorAll(".problem[id]")) {
    part.toggleAttribute("hidden", part.id !== state);
  }
}

/** @returns {Promise<void>} */
async function enter() {
  show("opening");
  try {
    const body = new URLSearchParams({ token });
    const answer = token ? await fetch(root, { method: "POST", body }) : undefined;
    if (answer && !answer.ok && answer.status !== 401) return show("no-answer");
    if (answer?.ok && (await fetch(`${root}/session`)).status === 401) return show("no-cookie");
  } catch {
    return show("no-answer");
  }
  // Without a cookie, that page says that the link has expired.
  location.replace(`${root}/endpoints`);
}

document.getElementById("again")?.addEventListener("click", enter);
document.getElementById("new-window")?.addEventListener("click", () => {
  open(`${root}#${token}`, "_blank", "noopener");
});
// The same link, pasted into this tab again, does not load the page again.
addEventListener("hashchange", () => location.reload());

await enter();
