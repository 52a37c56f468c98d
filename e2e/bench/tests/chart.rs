//! `docs/speed.svg` is drawn from the table in `docs/benchmarks.md`. `make generate` draws it again.

use std::{fs, path::Path};

const UNIT: &str = " (thousands per CPU second)";
/// In pixels: a row's height, where the bars start, and the length of a bar for the best peer's speed.
const ROW: usize = 20;
const LEFT: f64 = 320.0;
const SCALE: f64 = 110.0;

fn draw(page: &str) -> String {
    let read = |line: &str| {
        let (name, rest) = line.strip_prefix("| ")?.split_once(UNIT)?;
        Some((name.to_owned(), rest.strip_suffix("x |")?.rsplit(' ').next()?.parse::<f64>().ok()?))
    };
    let rows: Vec<_> = page.lines().filter_map(read).collect();
    assert!(!rows.is_empty(), "the page has no speeds");
    let bar = |(index, (name, ratio)): (usize, &(String, f64))| {
        let (y, width, colour) = (ROW * (index + 2), ratio * SCALE, if *ratio < 1.0 { "#c8553d" } else { "#2a7f9e" });
        format!(
            "<text x='{}' y='{y}' text-anchor='end'>{name}</text><rect x='{LEFT}' y='{}' width='{width:.0}' height='14' \
             fill='{colour}'/><text x='{:.0}' y='{y}'>{ratio:.2}x</text>\n",
            LEFT - 8.0,
            y - 11,
            LEFT + width.max(SCALE) + 6.0
        )
    };
    let (bars, height, peer): (String, _, _) =
        (rows.iter().enumerate().map(bar).collect(), ROW * (rows.len() + 2), LEFT + SCALE);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 800 {height}' font-family='sans-serif' font-size='12'>\n\
         <rect width='800' height='{height}' fill='white'/>\n{bars}\
         <path d='M{peer} 22V{height}' stroke='black'/><text x='{peer}' y='16' text-anchor='middle'>the best peer</text>\n</svg>\n"
    )
}

#[test]
fn the_chart_is_current() {
    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs");
    let (chart, path) = (draw(&fs::read_to_string(docs.join("benchmarks.md")).unwrap()), docs.join("speed.svg"));
    if std::env::var_os("REGENERATE").is_some() {
        fs::write(&path, &chart).unwrap();
    }
    assert!(fs::read_to_string(path).unwrap() == chart, "docs/speed.svg is stale; run `make generate`");
}
