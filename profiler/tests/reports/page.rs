//! The HTML page, in a real browser.

use serde_json::json;

use crate::browser::ask;
use crate::sample::{self, LONG_TEMPLATE, MAP_INDEX, MARKUP};
use crate::support::timed;

#[test]
fn every_part_is_drawn_with_template_names_intact() {
    timed(|| {
        let question = r##"
            click("#sections .opener", "touch");
            return {
                summary: texts(".tiles .value"),
                counts: [".finding", "#sections .row", "#locks .row", "circle", ".frame", ".track svg"]
                    .map((selector) => all(selector).length),
                first: texts("#sections .row code")[0],
                opened: texts(".detail .full-name"),
                causes: texts(".detail .cause b"),
            };"##;
        let expected = json!({
            "summary": ["54.7%", "0.21", "2.5", "8,567,164"],
            // The sixth section is untraced and the least waited at, so it has no point and no frame.
            "counts": [3, 6, 5, 5, 10, 4],
            "first": MAP_INDEX,
            "opened": [LONG_TEMPLATE],
            "causes": ["2.24 s", "97.0%", "41.0%"],
        });
        assert_eq!(ask(&sample::typical(), question), expected);
    });
}

#[test]
fn columns_sort_by_value_in_both_directions() {
    timed(|| {
        let question = r##"
            return ["Taken", "Taken", "Density", "Section"].map((heading) => {
                click("#sections th button", heading);
                return [all("#sections th[aria-sort]").map((cell) => cell.ariaSort).join(), ranks()];
            });"##;
        let expected = json!([
            ["descending", [5, 1, 2, 3, 4, 6]],
            ["ascending", [6, 4, 3, 2, 1, 5]],
            ["descending", [2, 3, 5, 4, 1, 6]],
            ["ascending", [4, 3, 2, 6, 5, 1]],
        ]);
        assert_eq!(ask(&sample::typical(), question), expected);
    });
}

#[test]
fn markup_in_names_stays_text() {
    timed(|| {
        let question = r##"
            all(".opener").forEach((button) => button.click());
            all(".frame").at(-1).click();
            all(".tracks")[0].focus();
            press("ArrowLeft");
            const elements = [all("img").length, all("body script").length];
            return [...elements, texts(".command")[0], texts("#locks .row code")[0]];"##;
        assert_eq!(ask(&sample::with_every_text(MARKUP), question), json!([0, 2, ([MARKUP; 3].join(" ")), MARKUP]));
    });
}

#[test]
fn the_flame_graph_and_the_timeline_zoom_from_the_keyboard() {
    timed(|| {
        let question = r##"
            const width = () => Math.round(parseFloat(document.activeElement.style.width));
            all(".frame[tabindex='0']")[0].focus();
            ["ArrowDown", "ArrowDown", "ArrowDown", "ArrowRight"].forEach(press);
            const flame = [document.activeElement.textContent, width()];
            document.activeElement.click();
            flame.push(width(), all(".frame").length);
            press("Escape");
            flame.push(all(".frame").length);

            all(".tracks")[0].focus();
            ["ArrowRight", "ArrowRight", "+"].forEach(press);
            return [flame, all(".track svg")[3].viewBox.baseVal.width, texts("#timeline .readout")[0]];"##;
        let readout = format!(
            "worker-0 (4101) at 800 ms: 49% waiting for a lock, 20% holding a lock, 0% waiting on a condition.\
             A wait of 125 ms at #1 {MAP_INDEX} index.cc:88"
        );
        let expected = json!([["kv::Server::put(kv::Request&)", 34, 100, 6, 10], 5, readout]);
        assert_eq!(ask(&sample::typical(), question), expected);
    });
}

#[test]
fn any_of_two_thousand_sections_can_be_reached() {
    timed(|| {
        let question = r##"
            const seen = [ranks().length];
            click("#sections .table-foot button");
            seen.push(ranks().length);
            const [filter] = all("#sections .filter");
            filter.value = "shard<1234>";
            filter.dispatchEvent(new Event("input"));
            seen.push(ranks());
            click("circle[aria-label^='#2000 ']");
            return [...seen, texts(".detail .full-name")];"##;
        assert_eq!(ask(&sample::large(), question), json!([15, 515, [1235], ["kv::Shard<1999>::get()"]]));
    });
}

#[test]
fn missing_data_is_explained() {
    timed(|| {
        let visible = "return document.body.innerText;";
        let page = ask(&sample::empty(), visible).to_string();
        assert!(page.contains("No lock was taken") && !page.contains("Sections"), "{page}");

        let mut bare = sample::empty();
        bare.sections.push(Default::default());
        let page = ask(&bare, visible).to_string();
        for expected in ["nothing to gain", "No section was traced", "No wait was sampled", "No timeline"] {
            assert!(page.contains(expected) && !page.contains("NaN"), "{expected}: {page}");
        }
    });
}
