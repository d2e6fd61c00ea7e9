// A click on a column's heading sorts the table by that column, and a second click reverses the order.
for (const table of document.querySelectorAll("table.numbers")) {
  [...table.tHead.rows[0].cells].forEach((heading, column) => {
    const sort = () => {
      const direction = heading.ariaSort === "ascending" ? -1 : 1;
      for (const other of heading.parentElement.cells) other.ariaSort = null;
      heading.ariaSort = direction > 0 ? "ascending" : "descending";
      const text = (row) => row.cells[column].textContent.trim();
      const number = (row) => Number(text(row).replace("−", "-").replace(/[,%]/g, ""));
      const isMissing = (row) => ["", "n/a"].includes(text(row));
      const order = (a, b) => (isNaN(number(a) - number(b)) ? text(a).localeCompare(text(b), "en", { numeric: true }) : number(a) - number(b));
      const [body] = table.tBodies;
      body?.append(...[...body.rows].sort((a, b) => isMissing(a) - isMissing(b) || direction * order(a, b)));
    };
    heading.tabIndex = 0;
    heading.onclick = sort;
    heading.onkeydown = (event) => event.key === "Enter" && sort();
  });
}

// Paper cannot be clicked, so all tables are opened for printing.
onbeforeprint = () => document.querySelectorAll("details").forEach((table) => (table.open = true));

// A link to a folded table opens it.
addEventListener("click", (event) => {
  const target = event.target.hash && document.getElementById(event.target.hash.slice(1));
  target?.querySelectorAll(":scope > details").forEach((table) => (table.open = true));
});
