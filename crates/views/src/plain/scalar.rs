//! Scalars from a plain origin, which gives them only as text.

use minview_xpath::{Answer, Expr, Function, Operator, Type};

use super::link::{Link, PlainOrigin};

/// Every server prints whole numbers of this many bits exactly.
const BITS: i32 = 28;

pub(super) async fn fetch<O: PlainOrigin>(
    link: Link<'_, O>,
    expr: &Expr,
) -> Result<Answer, O::Error> {
    let text = link.string(vec![expr.clone()]).await?;
    Ok(match expr.value_type() {
        Type::Boolean => Answer::Boolean(
            text.parse()
                .map_err(|_| O::garbled("a boolean is neither true nor false"))?,
        ),
        Type::Number => {
            let printed: f64 = text
                .parse()
                .map_err(|_| O::garbled("a number is not one"))?;
            let is_exact = matches!(
                expr,
                Expr::Call(Function::Count | Function::StringLength, _)
            );
            Answer::Number(if is_exact || !printed.is_normal() {
                printed
            } else {
                every_bit(link, expr, printed).await?
            })
        }
        Type::String | Type::Nodes => Answer::String(text.into()),
    })
}

/// Servers print as few as 15 digits. Scaled by a power of two, the number is a whole one that
/// comes in two halves.
async fn every_bit<O: PlainOrigin>(
    link: Link<'_, O>,
    expr: &Expr,
    printed: f64,
) -> Result<f64, O::Error> {
    let exponent = 2 * BITS - 2 - printed.abs().log2().floor() as i32;
    let factors = || {
        (0..exponent.abs())
            .step_by(BITS as usize)
            .map(|done| 2f64.powi((exponent.abs() - done).min(BITS)))
    };
    let operator = if exponent > 0 {
        Operator::Multiply
    } else {
        Operator::Divide
    };
    let sign = (Operator::Multiply, Expr::number(printed.signum()));
    let scaled = Expr::Arithmetic(
        expr.clone().into(),
        factors()
            .map(|f| (operator, Expr::number(f)))
            .chain([sign])
            .collect(),
    );
    let half = Expr::number(2f64.powi(BITS));
    let high = scaled
        .clone()
        .apply(Operator::Divide, half.clone())
        .pass_to(Function::Floor);
    let text = link
        .string(vec![
            high,
            Expr::string(","),
            scaled.apply(Operator::Modulo, half),
        ])
        .await?;
    let halves = text
        .split_once(',')
        .and_then(|(high, low)| Some((high.parse::<u32>().ok()?, low.parse::<u32>().ok()?)));
    let exact = halves.map(|(high, low)| {
        let whole = f64::from(high) * 2f64.powi(BITS) + f64::from(low);
        factors()
            .fold(whole, |number, factor| {
                if exponent > 0 {
                    number / factor
                } else {
                    number * factor
                }
            })
            .copysign(printed)
    });
    // Any other outcome means that the document changed between the two requests.
    Ok(exact
        .filter(|exact| (exact / printed - 1.0).abs() < 1e-9)
        .unwrap_or(printed))
}
