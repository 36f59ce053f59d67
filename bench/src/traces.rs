//! A folder of access traces: `NAME.txt` or `NAME.txt.xz`, with one key a line.
//!
//! A table in the folder's `README.md` may say which capacities to try and what a simulator made of them. Its columns
//! are the trace, the capacity in entries, and the hit ratios in percent of LRU, LFU, ARC and S3FIFO.

use std::{collections::HashSet, fs, path::Path, process::Command};

/// A recorded series of requests, with the cache sizes to replay it at.
pub struct Trace {
    pub name: String,
    pub text: String,
    pub cases: Vec<Case>,
}

/// One cache size of a trace.
#[derive(Debug, PartialEq)]
pub struct Case {
    pub capacity: u64,
    pub reference: Option<[f64; 4]>,
}

fn listed_case(line: &str, trace: &str) -> Option<Case> {
    let cells: Vec<_> = line.trim().trim_matches('|').split('|').map(str::trim).collect();
    let [name, capacity, ratios @ ..] = &cells[..] else { return None };
    let reference = ratios.iter().map(|ratio| ratio.parse().ok()).collect::<Option<Vec<f64>>>()?.try_into().ok();
    (*name == trace).then_some(Case { capacity: capacity.replace(',', "").parse().ok()?, reference })
}

fn read(file: &Path, readme: &str) -> Result<Option<Trace>, String> {
    let file_name = file.file_name().unwrap_or_default().to_string_lossy();
    let (name, bytes) = if let Some(name) = file_name.strip_suffix(".txt.xz") {
        let output = Command::new("xz").arg("-dc").arg(file).output().map_err(|error| format!("xz: {error}"))?;
        output.status.success().then_some((name, output.stdout)).ok_or("xz cannot unpack it")?
    } else if let Some(name) = file_name.strip_suffix(".txt") {
        (name, fs::read(file).map_err(|error| error.to_string())?)
    } else {
        return Ok(None);
    };
    let text = String::from_utf8(bytes).map_err(|error| error.to_string())?;
    if text.is_empty() || text.lines().any(|key| !(1..=250).contains(&key.len()) || key.contains(char::is_whitespace)) {
        return Err("each line must be a key of 1 to 250 bytes with no spaces".into());
    }
    let mut cases: Vec<_> = readme.lines().filter_map(|line| listed_case(line, name)).collect();
    if cases.is_empty() {
        let distinct = text.lines().collect::<HashSet<_>>().len() as u64;
        cases.extend([20, 5].map(|part| Case { capacity: distinct.div_ceil(part), reference: None }));
    }
    Ok(Some(Trace { name: name.into(), text, cases }))
}

pub fn read_all(folder: &Path) -> Result<Vec<Trace>, String> {
    let files = fs::read_dir(folder).map_err(|error| format!("{}: {error}", folder.display()))?;
    let readme = fs::read_to_string(folder.join("README.md")).unwrap_or_default();
    let mut traces = Vec::new();
    for file in files.flatten().map(|file| file.path()) {
        traces.extend(read(&file, &readme).map_err(|error| format!("{}: {error}", file.display()))?);
    }
    traces.sort_by_key(|trace| trace.name.to_lowercase());
    if traces.is_empty() { Err(format!("{} has no .txt or .txt.xz file", folder.display())) } else { Ok(traces) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn capacities_come_from_the_readme_or_else_from_the_trace() {
        let folder = tempfile::TempDir::new().unwrap();
        let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
        assert!(read_all(folder.path()).is_err());
        write("README.md", "| Trace | Capacity |\n| a | 1,500 | 1 | 2 | 3 | 4.5 |\n| b | see above | x |\n");
        write("a.txt", "x\n");
        write("b.txt", &(0..200).map(|key| format!("{}\n", key % 100)).collect::<String>());
        let traces = read_all(folder.path()).unwrap();
        assert_eq!(traces[0].cases, [Case { capacity: 1500, reference: Some([1.0, 2.0, 3.0, 4.5]) }]);
        assert_eq!(traces[1].cases, [5, 20].map(|capacity| Case { capacity, reference: None }));
        write("c.txt", "two words\n");
        assert!(read_all(folder.path()).err().unwrap().contains("c.txt"));
    }
}
