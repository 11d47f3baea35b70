// Conveniences only: every page works without this file.
"use strict";

// By now a cookie stands in for the token, so a copied address need not give it away.
const address = new URL(location.href);
if (address.searchParams.has("token")) {
  address.searchParams.delete("token");
  history.replaceState(null, "", address);
}

function move(by) {
  const stops = [...document.querySelectorAll("[data-stop]")];
  const focused = stops.indexOf(document.activeElement);
  const from = focused >= 0 ? focused : stops.findIndex((stop) => stop.hasAttribute("aria-current"));
  stops[Math.max(from + by, 0)]?.focus();
}

function filter() {
  document.querySelector(".finder")?.setAttribute("open", "");
  document.querySelector("main select, main input:not([type=hidden])")?.focus();
}

const actions = new Map([
  ["j", () => move(1)],
  ["k", () => move(-1)],
  ["/", filter],
  ["ArrowLeft", () => document.querySelector("a[rel=prev]")?.click()],
  ["ArrowRight", () => document.querySelector("a[rel=next]")?.click()],
]);

document.addEventListener("keydown", (event) => {
  const typing = event.target.closest("input, select, .dump");
  const chord = event.ctrlKey || event.metaKey || event.altKey || (event.shiftKey && event.key !== "/");
  if (actions.has(event.key) && !typing && !chord) {
    event.preventDefault();
    actions.get(event.key)();
  }
});

// A row that is taller than the window scrolls to its last column before it sticks.
const state = document.getElementById("state");
if (state) {
  const stick = () => (state.style.top = `min(1rem, 100vh - ${state.offsetHeight}px - 1rem)`);
  new ResizeObserver(stick).observe(state);
}

// An empty field would only clutter the address.
document.querySelector("form.filters")?.addEventListener("formdata", ({ formData }) => {
  for (const [name, value] of [...formData]) if (!value) formData.delete(name);
});
