"use strict";

const filters = document.getElementById("filters");
const cards = [...document.querySelectorAll("#cards > details")];

// The words of a finding, without the labels of its figure.
const texts = new Map();
function textOf(card) {
	if (!texts.has(card)) {
		texts.set(card, [...card.querySelectorAll("summary, .why li, .why p")].map(part => part.textContent).join(" ").toLowerCase());
	}
	return texts.get(card);
}

function filter() {
	const chosen = new FormData(filters);
	const groups = chosen.getAll("group"), kind = chosen.get("kind");
	const words = chosen.get("text").toLowerCase().split(/\s+/).filter(Boolean);
	let shown = 0;
	for (const card of cards) {
		const fits = groups.includes(card.dataset.group) && (!kind || kind === card.dataset.kind) &&
			words.every(word => textOf(card).includes(word));
		card.hidden = !fits;
		shown += fits;
	}
	filters.elements.shown.value = `${shown} of ${cards.length} shown`;
}

// A link works even if its target is folded or filtered out, and takes the focus along.
function reveal(hash) {
	const target = document.getElementById(hash.slice(1));
	const fold = target?.closest("details");
	if (!fold) return;
	if (fold.hidden) {
		filters.reset();
		filter();
	}
	fold.open = true;
	const focus = target === fold ? fold.firstElementChild : target;
	if (focus.tabIndex < 0) focus.tabIndex = -1;
	requestAnimationFrame(() => {
		target.scrollIntoView();
		focus.focus({preventScroll: true});
	});
}

document.addEventListener("click", event => {
	const link = event.target.closest("a");
	if (link?.hash === location.hash) reveal(link.hash);
});
addEventListener("hashchange", () => reveal(location.hash));

if (filters) {
	filters.hidden = false;
	filters.addEventListener("input", filter);
	filters.addEventListener("submit", event => event.preventDefault());
	document.addEventListener("keydown", event => {
		if (event.key === "/" && !event.ctrlKey && !event.metaKey && event.target !== filters.elements.text) {
			event.preventDefault();
			filters.elements.text.focus();
		}
	});
	// A browser restores the form's state only just before this event.
	addEventListener("pageshow", filter);
}
reveal(location.hash);
