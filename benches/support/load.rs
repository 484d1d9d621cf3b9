//! A load generator for loopback that does little beyond reading and writing its sockets, so that
//! the server is what is measured.

#![allow(dead_code, reason = "each benchmark uses a part")]

use std::net::SocketAddr;
use std::time::Instant;

use futures_util::future::try_join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::{Result, micros, quantile};

pub const CONNECTIONS: usize = 16;

/// A whole HTTP request, and the start of the body of the 200 that must answer it.
pub type Exchange = (Vec<u8>, Vec<u8>);

pub struct Load {
    pub per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
}

/// Sends `count` requests, in rotation and one at a time on each connection, and checks each answer.
pub async fn run(address: SocketAddr, exchanges: &[Exchange], count: usize) -> Result<Load> {
    let streams = try_join_all((0..CONNECTIONS).map(|_| TcpStream::connect(address))).await?;
    let start = Instant::now();
    let connections = streams.into_iter().enumerate().map(|(first, mut stream)| async move {
        let (mut answer, mut latencies) = (Vec::new(), Vec::new());
        stream.set_nodelay(true)?;
        for (request, expected) in
            (first..count).step_by(CONNECTIONS).map(|i| &exchanges[i % exchanges.len()])
        {
            let sent = Instant::now();
            stream.write_all(request).await?;
            let body = read_answer(&mut stream, &mut answer).await?;
            latencies.push(micros(sent.elapsed()));
            if !answer.starts_with(b"HTTP/1.1 200") || !answer[body..].starts_with(expected) {
                return Err(format!("a wrong answer: {}", String::from_utf8_lossy(&answer)).into());
            }
        }
        Result::Ok(latencies)
    });
    let mut latencies = try_join_all(connections).await?.concat();
    let per_second = count as f64 / start.elapsed().as_secs_f64();
    Ok(Load {
        per_second,
        p50_us: quantile(&mut latencies, 0.5),
        p99_us: quantile(&mut latencies, 0.99),
    })
}

/// Reads one response, and returns where its body starts.
async fn read_answer(stream: &mut TcpStream, answer: &mut Vec<u8>) -> Result<usize> {
    answer.clear();
    answer.reserve(4096);
    while stream.read_buf(answer).await? > 0 {
        if let Some(end) = answer.windows(4).position(|bytes| bytes == b"\r\n\r\n") {
            let head = std::str::from_utf8(&answer[..end])?;
            let length: usize = head
                .lines()
                .find_map(|line| line.strip_prefix("content-length: "))
                .ok_or("no length")?
                .parse()?;
            if answer.len() >= end + 4 + length {
                return Ok(end + 4);
            }
        }
    }
    Err("the server closed the connection".into())
}
